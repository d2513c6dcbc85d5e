// A pass is one product K x, fused with the pointwise arithmetic before and after it.
//
// Each pass has three methods. `input` gives x at a node. `output` receives x and K x at a node,
// writes the result, and returns the node's term of the pass's dot product. `select` moves the
// pointers to one system, which is one load case of one cell.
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
  TH_INLINE V output(Lanes lanes, Node at, int c, V, V kx) const {
    lanes.store(out.data + at.component(c), -kx);
    return kx * kx;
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
  TH_INLINE V output(Lanes lanes, Node at, int c, V value, V kx) const {
    lanes.store(out.data + at.component(c), kx);
    return value * kx;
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
  TH_INLINE V output(Lanes lanes, Node at, int c, V, V kx) const {
    lanes.store(this->out.data + at.component(c), residual(lanes, at, c, kx));
    return V{};
  }
};

}  // namespace homo
