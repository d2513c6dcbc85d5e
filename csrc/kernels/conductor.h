// The material law of conduction. Its 6 constants are the upper triangle of a voxel's 3 x 3
// conductivity.
//
// Component c of a vector field is the temperature under a unit gradient along axis c. The three
// load cases therefore share one pass over the voxels, and reuse all the code for displacement
// fields. Under mirror symmetry, the three temperatures change sign as the displacement components
// of load case 0 (xx) do.
#pragma once

#include "medium.h"

namespace homo {

// The Hadamard modes 1 to 7 of one temperature (see modes.h), or the heat flows conjugate to them.
template <class V>
struct Differences {
  static constexpr int kSize = 7;
  V values[kSize];

  TH_INLINE V& operator[](int m) { return values[m]; }
  TH_INLINE V& mode(int index) { return values[index - 1]; }
  TH_INLINE const V& mode(int index) const { return values[index - 1]; }
};

template <class V>
TH_INLINE V work(const Differences<V>& p, const Differences<V>& q) {
  V sum = p.values[0] * q.values[0];
  TH_UNROLL
  for (int m = 1; m < p.kSize; ++m) sum += p.values[m] * q.values[m];
  return sum;
}

template <class T>
struct Conductor {
  static constexpr int kConstants = 6, kParts = 3;
  static constexpr bool kLikesCubes = false;
  template <class V>
  using Strain = Differences<V>;

  T metric[6];  // for axes (a, b): the volume times the gradients of their unit modes
  T span[3];    // the value of the linear mode along each axis under a unit gradient

  explicit Conductor(const double* h) {
    for (int a = 0; a < 3; ++a) {
      span[a] = T(4 * h[a]);
      for (int b = a; b < 3; ++b)
        metric[upper(3, a, b)] = T(h[0] * h[1] * h[2] / (16 * h[a] * h[b]));
    }
  }

  TH_INLINE static bool is_odd(int, int part, int axis) { return part == axis; }

  // With the unit gradient along `part`, if kStrained and the load case is not an applied one.
  template <bool kStrained, class V, class Case>
  TH_INLINE Differences<V> differences(const V (&modes)[8], Case load_case, int part) const {
    Differences<V> d;
    TH_UNROLL
    for (int m = 1; m < 8; ++m) d.mode(m) = modes[m];
    TH_UNROLL
    for (int a = 0; a < (kStrained ? 3 : 0); ++a) {
      d.mode(1 << a) += load_case < kApplied ? (part == a ? span[a] : T(0)) - V{} : V{};
    }
    return d;
  }

  template <class V, class Corner>
  TH_INLINE void strain(int load_case, int part, Corner corner, Differences<V>& d) const {
    V modes[8];
    corner_modes([&](int dx, int dy, int dz) TH_LAMBDA { return corner(part, dx, dy, dz); }, modes);
    d = differences<true>(modes, load_case, part);
  }

  template <bool kCube, class V>
  TH_INLINE void resist(const Differences<V>& d, const V (&constants)[6], Differences<V>& factor,
                        Differences<V>& f) const {
    const auto k = [&](int a, int b)
                       TH_LAMBDA { return metric[upper(3, a, b)] * constants[upper(3, a, b)]; };
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, c = (a + 2) % 3, A = 1 << a, B = 1 << b, C = 1 << c;
      factor.mode(A) = V{} + T(1);
      f.mode(A) = k(a, a) * d.mode(A) + k(a, b) * d.mode(B) + k(a, c) * d.mode(C);
      factor.mode(B | C) = V{} + T(1.0 / 3);
      f.mode(B | C) =
          (k(b, b) + k(c, c)) * d.mode(B | C) + k(a, b) * d.mode(A | C) + k(a, c) * d.mode(A | B);
    }
    factor.mode(7) = T(1.0 / 9) * (k(0, 0) + k(1, 1) + k(2, 2));
    f.mode(7) = d.mode(7);
  }

  template <bool kStrained, class V, class Case>
  TH_INLINE ModeForces<V> apply(const V (&u)[3][8], const V (&constants)[6], Case load_case) const {
    ModeForces<V> out;
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      const Differences<V> d = differences<kStrained>(u[c], load_case, c);
      Differences<V> factor, f;
      resist<false>(d, constants, factor, f);
      out.energy[c] = V{};
      TH_UNROLL
      for (int m = 1; m < 8; ++m) {
        out.factor[c][m] = factor.mode(m);
        out.value[c][m] = f.mode(m);
        if (kStrained) out.energy[c] += factor.mode(m) * f.mode(m) * d.mode(m);
      }
    }
    return out;
  }
};

}  // namespace homo
