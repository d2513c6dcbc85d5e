// The vector updates of conjugate gradients. Each system has its own coefficient.
#pragma once

#include "grid.h"

namespace homo {

// r -= alpha q, and u += alpha p unless u is absent. The dot product is r . r.
template <class T>
struct Advance {
  Field<T> u, r;
  Field<const T> p, q;
  const double* alpha;  // [cell, case]
  T step;

  TH_INLINE void select(int64_t cell, int slot, int64_t system) {
    u.select(cell, slot);
    r.select(cell, slot);
    p.select(cell, slot);
    q.select(cell, slot);
    step = T(alpha[system]);
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V operator()(Lanes lanes, int64_t i) const {
    const V residual = lanes.load(r.data + i) - step * lanes.load(q.data + i);
    if (u.data) lanes.store(u.data + i, lanes.load(u.data + i) + step * lanes.load(p.data + i));
    lanes.store(r.data + i, residual);
    return residual * residual;
  }
};

// The new search direction, p = z + beta p.
template <class T>
struct Redirect {
  Field<T> p;
  Field<const T> z;
  const double* beta;  // [cell, case]
  T keep;

  TH_INLINE void select(int64_t cell, int slot, int64_t system) {
    p.select(cell, slot);
    z.select(cell, slot);
    keep = T(beta[system]);
  }

  template <class Lanes, class V = typename Lanes::Value>
  TH_INLINE V operator()(Lanes lanes, int64_t i) const {
    lanes.store(p.data + i, lanes.load(z.data + i) + keep * lanes.load(p.data + i));
    return V{};
  }
};

}  // namespace homo
