// The 8-node brick element, in the Hadamard basis.
//
// Sums and differences of the corner values along x, y and z give 8 modes for each component. Bit a
// of a mode's index is set if the mode is a difference along axis a. In these modes the 24 x 24
// matrix of an isotropic element has 45 non-zeros, and a rigid translation (mode 0) drops out
// exactly.
#pragma once

#include "grid.h"

namespace homo {

// The modes of a face normal to y, from its corners (x, z) = 00, 10, 01, 11. Bit 0 of the result's
// index is x and bit 1 is z. Neighbouring elements share this half of the transform.
template <class V>
TH_INLINE void face_modes(V u00, V u10, V u01, V u11, V (&face)[4]) {
  const V sum0 = u10 + u00, step0 = u10 - u00, sum1 = u11 + u01, step1 = u11 - u01;
  face[0] = sum1 + sum0;
  face[1] = step1 + step0;
  face[2] = sum1 - sum0;
  face[3] = step1 - step0;
}

TH_INLINE constexpr int mode_of_face(int f) { return (f & 1) | (f & 2) << 1; }

// One component's modes, from its faces at low and high y.
template <class V>
TH_INLINE void element_modes(const V (&low)[4], const V (&high)[4], V (&modes)[8]) {
  TH_UNROLL
  for (int f = 0; f < 4; ++f) {
    modes[mode_of_face(f)] = high[f] + low[f];
    modes[mode_of_face(f) | 2] = high[f] - low[f];
  }
}

// One component's modes from `corner(dx, dy, dz)`, for callers that share no faces between
// elements.
template <class V, class Corner>
TH_INLINE void corner_modes(Corner corner, V (&modes)[8]) {
  V face[2][4];
  TH_UNROLL
  for (int dy = 0; dy < 2; ++dy) {
    face_modes<V>(corner(0, dy, 0), corner(1, dy, 0), corner(0, dy, 1), corner(1, dy, 1), face[dy]);
  }
  element_modes(face[0], face[1], modes);
}

// The force on each mode is factor * value. `face_forces` forms that product, so that it becomes
// part of a fused multiply-add. Mode 0 carries no force.
template <class V>
struct ModeForces {
  V factor[3][8], value[3][8];
  V energy[kMaxParts];  // the forces' work on the deformation: twice the strain energy
};

// The transpose of `element_modes` for component c: adds to `low`, and sets `high`.
template <class V>
TH_INLINE void face_forces(const ModeForces<V>& forces, int c, V (&low)[4], V (&high)[4]) {
  const V(&factor)[8] = forces.factor[c];
  const V(&value)[8] = forces.value[c];
  high[0] = factor[2] * value[2];
  low[0] -= high[0];
  TH_UNROLL
  for (int f = 1; f < 4; ++f) {
    const int even = mode_of_face(f), odd = even | 2;
    const V mean = factor[even] * value[even];
    low[f] = low[f] + mean - factor[odd] * value[odd];
    high[f] = mean + factor[odd] * value[odd];
  }
}

// The 18 deformation modes of a brick (24 less the rigid motions), or the forces conjugate to them.
// Below, (a, b, c) is a cyclic order of the axes, and u_a[bc] is the mode of component a that is a
// difference along b and c.
template <class V>
struct Deformation {
  V normal[3];   // u_a[a]
  V shear[3];    // u_b[c] + ratio u_c[b], which a rigid rotation leaves at zero
  V bend[3][2];  // u_b[ab], u_c[ac]
  V twist[3];    // u_a[bc]
  V warp[3];     // u_a[abc]

  static constexpr int kSize = 18;

  // The members as one array. m should be known at compile time, so that the branches vanish.
  TH_INLINE V& operator[](int m) {
    const int a = m % 3, kind = m / 3;
    return kind == 0   ? normal[a]
           : kind == 1 ? shear[a]
           : kind < 4  ? bend[a][kind & 1]
           : kind == 4 ? twist[a]
                       : warp[a];
  }
};

template <class V>
TH_INLINE V work(const Deformation<V>& p, const Deformation<V>& q) {
  V part[3];
  TH_UNROLL
  for (int a = 0; a < 3; ++a) {
    part[a] = p.normal[a] * q.normal[a] + p.shear[a] * q.shear[a] + p.bend[a][0] * q.bend[a][0] +
              p.bend[a][1] * q.bend[a][1] + p.twist[a] * q.twist[a] + p.warp[a] * q.warp[a];
  }
  return part[0] + part[1] + part[2];
}

// The base of the elastic laws. It maps displacement modes to a Deformation, and the conjugate
// forces back to forces on the modes.
template <class T>
struct Solid {
  static constexpr int kParts = 1;
  template <class V>
  using Strain = Deformation<V>;

  T ratio[3];
  T aspect[3];  // the edge along x, over each edge
  T span[3];    // the value of the linear mode along each axis under a unit gradient
  bool is_cube;

  explicit Solid(const double* h) : is_cube(h[0] == h[1] && h[1] == h[2]) {
    for (int a = 0; a < 3; ++a) {
      ratio[a] = T(h[(a + 2) % 3] / h[(a + 1) % 3]);
      aspect[a] = T(h[0] / h[a]);
      span[a] = T(4 * h[a]);
    }
  }

  TH_INLINE static bool is_odd(int load_case, int, int axis) {
    return strain_is_odd(load_case, axis);
  }

  // The deformation of the modes u, plus the load case's unit strain if kStrained. The two often
  // nearly cancel. Adding them before the stiffness is applied keeps the rounding error of a force
  // in proportion to the stress that remains. `load_case` is an int, or a SIMD vector of them.
  template <bool kStrained, class V, class Case>
  TH_INLINE Deformation<V> deform(const V (&u)[3][8], Case load_case) const {
    Deformation<V> d;
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, c = (a + 2) % 3, A = 1 << a, B = 1 << b, C = 1 << c;
      d.normal[a] = u[a][A];
      d.shear[a] = u[b][C] + ratio[a] * u[c][B];
      d.bend[a][0] = u[b][A | B];
      d.bend[a][1] = u[c][A | C];
      d.twist[a] = u[a][B | C];
      d.warp[a] = u[a][7];
      if (!kStrained) continue;
      d.normal[a] += load_case == a ? span[a] - V{} : V{};
      d.shear[a] += load_case == a + 3 ? span[c] - V{} : V{};
    }
    return d;
  }

  template <class V, class Corner>
  TH_INLINE void strain(int load_case, int, Corner corner, Deformation<V>& d) const {
    V modes[3][8];
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      corner_modes([&](int dx, int dy, int dz) TH_LAMBDA { return corner(c, dx, dy, dz); },
                   modes[c]);
    }
    d = deform<true>(modes, load_case);
  }

  // The mean change of volume, in the unit of d.normal[0]. Lambda multiplies this one sum, so that
  // its rounding does not swamp a much smaller mu.
  template <bool kCube, class V>
  TH_INLINE V dilatation(const Deformation<V>& d) const {
    return kCube ? d.normal[0] + d.normal[1] + d.normal[2]
                 : d.normal[0] + aspect[1] * d.normal[1] + aspect[2] * d.normal[2];
  }

  // The transpose of `deform`, for the forces factor * value.
  template <bool kStrained, bool kCube, class V>
  TH_INLINE ModeForces<V> on_modes(const Deformation<V>& factor, const Deformation<V>& value,
                                   const Deformation<V>& d) const {
    ModeForces<V> out;
    out.energy[0] = V{};
    const auto set = [&](int component, int mode, V times, V force, V deformed) TH_LAMBDA {
      out.factor[component][mode] = times;
      out.value[component][mode] = force;
      if (kStrained) out.energy[0] += times * force * deformed;
    };
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, c = (a + 2) % 3, A = 1 << a, B = 1 << b, C = 1 << c;
      set(a, A, factor.normal[a], value.normal[a], d.normal[a]);
      set(b, C, factor.shear[a], value.shear[a], d.shear[a]);
      set(b, A | B, factor.bend[a][0], value.bend[a][0], d.bend[a][0]);
      set(c, A | C, factor.bend[a][1], value.bend[a][1], d.bend[a][1]);
      set(a, B | C, factor.twist[a], value.twist[a], d.twist[a]);
      set(a, 7, factor.warp[a], value.warp[a], d.warp[a]);
      out.factor[c][B] = factor.shear[a];
      out.value[c][B] = kCube ? value.shear[a] : ratio[a] * value.shear[a];
    }
    return out;
  }
};

}  // namespace homo
