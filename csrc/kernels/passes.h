// A pass is one product K x, fused with the pointwise arithmetic before and after it.
//
// Each pass has three methods. `input` gives x at a node. `output` receives x and K x at a node,
// writes the result, and adds each component's term of the pass's dot product to `dots`. `select`
// moves the pointers to one system, which is one load case of one cell.
//
// `output` loads all it needs before it stores. The compiler cannot do that by itself, since the
// arrays might overlap, and a GPU thread would then wait for memory three times.
#pragma once

#include "grid.h"

namespace homo {

// out = f - K u, the out-of-balance force under a unit strain. An absent u counts as zero. The dot
// product is out . out.
template <class T>
struct Force {
  static constexpr bool kStrained = true;
  Field<const T> u;
  Field<T> out;

  TH_INLINE void select(const Grid&, int64_t cell, int slot) {
    u.select(cell, slot);
    out.select(cell, slot);
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V input(Lanes lanes, Node at, int c) const {
    return u.data ? lanes.load(u.data + at.component(c)) : V{};
  }

  template <class Lanes, class V>
  TH_INLINE void output(Lanes lanes, Node at, const V (&)[3], const V (&kx)[3],
                        V (&dots)[3]) const {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      lanes.store(out.data + at.component(c), -kx[c]);
      dots[c] += kx[c] * kx[c];
    }
  }
};

// out = K x. The dot product is x . out.
template <class T>
struct Product {
  static constexpr bool kStrained = false;
  Field<const T> x;
  Field<T> out;

  TH_INLINE void select(const Grid&, int64_t cell, int slot) {
    x.select(cell, slot);
    out.select(cell, slot);
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V input(Lanes lanes, Node at, int c) const {
    return lanes.load(x.data + at.component(c));
  }

  template <class Lanes, class V>
  TH_INLINE void output(Lanes lanes, Node at, const V (&value)[3], const V (&kx)[3],
                        V (&dots)[3]) const {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      lanes.store(out.data + at.component(c), kx[c]);
      dots[c] += value[c] * kx[c];
    }
  }
};

// out = b - K x. An absent x counts as zero. The CPU restricts each row of the residual as soon as
// it is computed, so it calls `residual` and never writes `out`.
template <class T>
struct Residual : Product<T> {
  Field<const T> b;

  TH_INLINE void select(const Grid& grid, int64_t cell, int slot) {
    Product<T>::select(grid, cell, slot);
    b.select(cell, slot);
  }

  template <class Lanes, class V>
  TH_INLINE V residual(Lanes lanes, Node at, int c, V kx) const {
    return lanes.load(b.data + at.component(c)) - kx;
  }

  template <class Lanes, class V>
  TH_INLINE void output(Lanes lanes, Node at, const V (&)[3], const V (&kx)[3], V (&)[3]) const {
    V left[3];
    TH_UNROLL
    for (int c = 0; c < 3; ++c) left[c] = residual(lanes, at, c, kx[c]);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) lanes.store(this->out.data + at.component(c), left[c]);
  }
};

}  // namespace homo
