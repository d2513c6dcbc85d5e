// Weighted Jacobi steps, and the diagonal that they divide by.
#pragma once

#include "grid.h"

namespace homo {

// out = x + weight (b - K x) / diagonal. Sums b . out. If x is absent it is the step from zero,
// first b / diagonal, which needs no product: so the first pass makes two steps.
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
  TH_INLINE V output(Lanes lanes, Node at, int c, V value, V kx) const {
    const V load = lanes.load(b.data + at.component(c));
    const V next = value + weight[c] * lanes.load(inverse_diagonal + at.scalar) * (load - kx);
    lanes.store(out.data + at.component(c), next);
    return load * next;
  }
};

// The diagonal at a node is the sum of the 8 scales around it, plus `jump[a]` times the size of
// the jumps of `moved` along each axis a. torch_homo/solver/smoother.py shows why that bounds K.
template <class T>
struct Diagonal {
  Grid grid;
  int64_t cells;
  const T* scale;  // [cell, x, y, z], on elements
  const T* moved;  // the same; for one material it is `scale`
  T* inverse;      // [cell, x, y, z], on nodes
  T jump[3];

  // Bit a of an index into `s` is the side along axis a. A node in the void gets 0 and never moves.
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
