// Weighted Jacobi steps, and the diagonal that they divide by.
#pragma once

#include "grid.h"

namespace homo {

// One Jacobi step, out = x + weight (b - K x) / diagonal. The dot product is b . out.
//
// A step from zero needs no product with K: it gives x = first * b / diagonal. If x is absent, the
// pass computes that as its input, and so makes two steps.
template <class T>
struct Smooth {
  static constexpr bool kStrained = false;
  const T* inverse_diagonal;  // [cell, x, y, z], on nodes
  Field<const T> b, x;
  Field<T> out;
  T first[3], weight[3];  // by component

  TH_INLINE void select(const Grid& grid, int64_t cell, int slot) {
    inverse_diagonal += cell * grid.nodes();
    b.select(cell, slot);
    x.select(cell, slot);
    out.select(cell, slot);
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V input(Lanes lanes, Node at, int c) const {
    if (x.data) return lanes.load(x.data + at.component(c));
    return first[c] * lanes.load(inverse_diagonal + at.scalar) *
           lanes.load(b.data + at.component(c));
  }

  template <class Lanes, class V>
  TH_INLINE void output(Lanes lanes, Node at, const V (&value)[3], const V (&kx)[3],
                        V (&dots)[3]) const {
    const V inverse = lanes.load(inverse_diagonal + at.scalar);
    V next[3];
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      const V load = lanes.load(b.data + at.component(c));
      next[c] = value[c] + weight[c] * inverse * (load - kx[c]);
      dots[c] += load * next[c];
    }
    TH_UNROLL
    for (int c = 0; c < 3; ++c) lanes.store(out.data + at.component(c), next[c]);
  }
};

// The diagonal at a node is the sum of the 8 scales around it, plus, for each axis a, `jump[a]`
// times the absolute differences of `moved` between those elements along a.
// torch_homo/_solver/multigrid/smoother.py shows why this is an upper bound on K.
template <class T>
struct Diagonal {
  Grid grid;
  int64_t cells;
  const T* scale;  // [cell, x, y, z], on elements
  const T* moved;  // the same shape: the field whose jumps count; `scale` for one material
  T* inverse;      // [cell, x, y, z], on nodes
  T jump[3];

  // The inverse diagonal, from `scale` (s) and `moved` (m) in the 8 elements around a node. Bit a
  // of an index is the element's side along axis a. A node in the void gets 0, and is never
  // updated.
  template <class V>
  TH_INLINE V invert(const V (&s)[8], const V (&m)[8], V share) const {
    V d{};
    TH_UNROLL
    for (int e = 0; e < 8; ++e) {
      d += s[e];
      TH_UNROLL
      for (int a = 0; a < 3; ++a) {
        const V step = m[e] - m[e ^ 1 << a];
        if (e >> a & 1) d += jump[a] * larger(step, -step);
      }
    }
    return d > kVoid<T> ? T(1) / (d * share) : V{};
  }
};

}  // namespace homo
