// The vector updates of conjugate gradients. Each system has its own coefficient.
//
// An update has two halves: `compute` only loads, and `write` only stores and returns a term of the
// dot product. A GPU thread computes several values before it writes any, so their loads overlap.
#pragma once

#include "grid.h"

namespace homo {

// A coefficient top / bottom of two dot products [cell, case]. It is 0 where CG has broken down.
struct Ratio {
  const double *top, *bottom;

  TH_INLINE double at(int64_t system) const {
    const double ratio = top[system] / bottom[system];
    return ratio > 0 && ratio < 1.7e308 ? ratio : 0;
  }
};

// r -= alpha q, and u += alpha p unless u is absent. The dot product is r . r.
template <class T>
struct Advance {
  Field<T> u, r;
  Field<const T> p, q;
  Ratio alpha;
  T step;

  template <class V>
  struct Values {
    V u, r;
  };

  TH_INLINE void select(int64_t cell, int slot, int64_t system) {
    u.select(cell, slot);
    r.select(cell, slot);
    p.select(cell, slot);
    q.select(cell, slot);
    step = T(alpha.at(system));
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE Values<V> compute(Lanes lanes, int64_t i) const {
    return {u.data ? lanes.load(u.data + i) + step * lanes.load(p.data + i) : V{},
            lanes.load(r.data + i) - step * lanes.load(q.data + i)};
  }

  template <class Lanes, class V>
  TH_INLINE V write(Lanes lanes, int64_t i, const Values<V>& next) const {
    if (u.data) lanes.store(u.data + i, next.u);
    lanes.store(r.data + i, next.r);
    return next.r * next.r;
  }
};

// The new search direction, p = z + beta p.
template <class T>
struct Redirect {
  Field<T> p;
  Field<const T> z;
  Ratio beta;
  T keep;

  TH_INLINE void select(int64_t cell, int slot, int64_t system) {
    p.select(cell, slot);
    z.select(cell, slot);
    keep = T(beta.at(system));
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V compute(Lanes lanes, int64_t i) const {
    return lanes.load(z.data + i) + keep * lanes.load(p.data + i);
  }

  template <class Lanes, class V>
  TH_INLINE V write(Lanes lanes, int64_t i, V next) const {
    lanes.store(p.data + i, next);
    return V{};
  }
};

}  // namespace homo
