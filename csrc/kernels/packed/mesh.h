// The elements of the solid, and their forces on packed vectors (see rows.h).
//
// Corner k of an element is at (dx, dy, dz) = (k / 4, k / 2 % 2, k % 2). An element is *folded*
// along an axis if both its ends are the same node. That is so where a mirror cuts through it, and
// on a periodic axis of one element. The far end is then read as the node times the parity.
#pragma once

#include "../medium.h"
#include "rows.h"

namespace homo::packed {

template <class Law>
constexpr int kSizeOf = 3 / Law::kParts;

// Nodes and elements are numbered in the order of the grid, so those of one x-plane are together.
template <class T>
struct Mesh {
  int64_t nodes, elements;
  int planes, fields;
  const T* scale;          // [element, field]
  const int32_t* corners;  // [element, corner]
  const int32_t* around;   // [node, corner]: the element that has it as that corner, or -1
  const int32_t* firsts;   // [plane + 1, 2]: the first node and the first element of each x-plane
};

template <class T, class Law>
struct Elements {
  static constexpr int kSize = kSizeOf<Law>;

  Mesh<T> mesh;
  Medium<T, Law> medium;
  Mirrors<T, kSize> mirrors;
  const T* gradient;  // [component, axis, system]: the mean gradient of each system

  template <class V>
  TH_INLINE void constants(int64_t e, V (&out)[Law::kConstants]) const {
    const T* const scale = mesh.scale + e * medium.fields();
    medium.set(scale[0] - V{}, out);
    for (int f = 1; f < medium.fields(); ++f) {
      if (scale[f] != 0) medium.add(f, scale[f] - V{}, out);
    }
  }

  // Applies the parities of component c to the values at the far ends of a folded element.
  template <class Lanes, class V>
  TH_INLINE void fold(Lanes lanes, const int32_t* at, int c, int system, V (&values)[8]) const {
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      if (at[4 >> a] != at[0]) continue;
      const V sign = lanes.load(mirrors.parity + mirrors.layout.at(a, c, system));
      TH_UNROLL
      for (int k = 0; k < 8; ++k) {
        if (k & 4 >> a) values[k] *= sign;
      }
    }
  }

  TH_INLINE static bool is_folded(const int32_t* at) {
    return (at[0] == at[1]) | (at[0] == at[2]) | (at[0] == at[4]);
  }

  // Returns read(component, corner), for the values of x at an element. An absent x counts as zero.
  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE auto reader(Lanes lanes, const int32_t* at, int system, const T* x) const {
    return [=, layout = mirrors.layout](int c, int k)
               TH_LAMBDA { return x ? lanes.load(x + layout.at(at[k], c, system)) : V{}; };
  }

  // The modes of the values read(component, corner), plus the mean gradient if kStrained.
  template <bool kStrained, bool kFolded, class Lanes, class Read, class V>
  TH_INLINE void modes(Lanes lanes, const int32_t* at, int system, Read read,
                       V (&out)[kSize][8]) const {
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) {
      V values[8];
      TH_UNROLL
      for (int k = 0; k < 8; ++k) values[k] = read(c, k);
      if (kFolded) fold(lanes, at, c, system, values);
      corner_modes([&](int i, int j, int k) TH_LAMBDA { return values[4 * i + 2 * j + k]; },
                   out[c]);
      TH_UNROLL
      for (int a = 0; a < (kStrained ? 3 : 0); ++a) {
        const T* const mean = gradient + (c * 3 + a) * mirrors.layout.systems + system;
        out[c][1 << a] += medium.law.span[a] * lanes.load(mean);
      }
    }
  }

  template <class V>
  TH_INLINE auto strain(const V (&modes)[kSize][8]) const {
    if constexpr (kSize == 3) {
      return medium.law.template deform<false>(modes, kApplied);
    } else {
      return medium.law.template differences<false>(modes[0], kApplied, 0);
    }
  }

  // Calls emit(component, corner, force) with the element's share of K x. If kStrained, the mean
  // gradient is added to x, and twice the strain energy is returned. kFolded must be set for a
  // folded element, and may be for any.
  template <bool kStrained, bool kFolded, bool kCube, class Lanes, class Read, class Emit,
            class V = typename Lanes::Value>
  TH_INLINE V forces(Lanes lanes, int64_t e, int system, Read read, Emit emit) const {
    const int32_t* const at = mesh.corners + 8 * e;
    V u[kSize][8], material[Law::kConstants];
    modes<kStrained, kFolded>(lanes, at, system, read, u);
    constants(e, material);
    ModeForces<V> on_modes;
    if constexpr (kSize == 3) {
      on_modes = medium.template apply<kStrained, kCube>(u, material, kApplied);
    } else {
      const auto d = strain(u), flow = medium.resistance(d, material);
      on_modes.energy[0] = work(flow, d);
      TH_UNROLL
      for (int m = 1; m < 8; ++m) {
        on_modes.factor[0][m] = T(1) - V{};
        on_modes.value[0][m] = flow.mode(m);
      }
    }
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) {
      V faces[2][4] = {}, values[8];
      face_forces(on_modes, c, faces[0], faces[1]);
      TH_UNROLL
      for (int j = 0; j < 2; ++j) {  // the transpose of face_modes
        const V(&f)[4] = faces[j];
        const V sum0 = f[0] - f[2], sum1 = f[0] + f[2], step0 = f[1] - f[3], step1 = f[1] + f[3];
        values[2 * j] = sum0 - step0;
        values[2 * j + 1] = sum1 - step1;
        values[2 * j + 4] = sum0 + step0;
        values[2 * j + 5] = sum1 + step1;
      }
      if (kFolded) fold(lanes, at, c, system, values);
      TH_UNROLL
      for (int k = 0; k < 8; ++k) emit(c, k, values[k]);
    }
    return kStrained ? on_modes.energy[0] : V{};
  }
};

// A pass: out = f - K x under the mean gradients, with the sums out . out and the energy.
template <class T, int kSize>
struct Force {
  static constexpr bool kStrained = true;
  const T* x;
  T* out;
  Mirrors<T, kSize> mirrors;

  template <class Lanes, class V>
  TH_INLINE V finish(Lanes lanes, int64_t node, int system, V (&)[kSize], V (&y)[kSize]) const {
    V sum{};
    mirrors.hold(lanes, node, system, y);
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) {
      lanes.store(out + mirrors.layout.at(node, c, system), -y[c]);
      sum += y[c] * y[c];
    }
    return sum;
  }
};

// Reads one value into all lanes.
template <class T, class V>
struct Broadcast {
  using Value = V;
  TH_INLINE V load(const T* p) const { return *p - V{}; }
};

// A row job over the elements: the mutual energy of each system with the system `other`.
template <class T, class Law>
struct Energies {
  Elements<T, Law> elements;
  const T* u;
  int other;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t e, int system, V (&sums)[kMaxSums]) const {
    const int32_t* const at = elements.mesh.corners + 8 * e;
    V modes[kSizeOf<Law>][8], material[Law::kConstants];
    elements.constants(e, material);
    const Broadcast<T, V> one;
    elements.template modes<true, true>(one, at, other, elements.reader(one, at, other, u), modes);
    const auto stress = elements.medium.resistance(elements.strain(modes), material);
    elements.template modes<true, true>(lanes, at, system, elements.reader(lanes, at, system, u),
                                        modes);
    sums[0] += work(stress, elements.strain(modes));
  }
};

}  // namespace homo::packed
