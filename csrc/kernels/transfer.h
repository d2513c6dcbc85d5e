// Linear interpolation between a grid and the next coarser one. Restriction is its transpose.
//
// An axis of n elements is either kept, or becomes ceil(n / 2) equal elements of the same total
// length. For odd n the grids are not nested, but fine node i still lies between coarse nodes i / 2
// and i / 2 + 1. Only the interpolation weights then vary along the axis.
#pragma once

#include "grid.h"

namespace homo {

struct Link {
  Axis fine, coarse;

  TH_INLINE bool halved() const { return coarse.elements != fine.elements; }

  // The coarse node at or below fine node i.
  TH_INLINE int below(int i) const { return smaller(halved() ? i >> 1 : i, coarse.nodes() - 1); }

  // The coarse node after `below(i)`.
  TH_INLINE int above(int i) const {
    const int next = below(i) + 1;
    return next < coarse.nodes() ? next : coarse.periodic() ? 0 : next - 1;
  }

  // The interpolation weight of `above(i)`. That of `below(i)` is one minus this.
  template <class T>
  TH_INLINE T weight(int i) const {
    if (!halved()) return T(0);
    return T(0.5) * T(i & 1) + (fine.elements & 1 ? T(i) / T(2 * fine.elements) : T(0));
  }

  // The fine nodes that can contribute to coarse node I are first(I), ..., first(I) + 3.
  TH_INLINE int first(int I) const { return halved() ? 2 * I - 2 : I; }

  // The weight with which position i, one of those four, is restricted to coarse node I.
  template <class T>
  TH_INLINE T share(int i, int I) const {
    if (i >= fine.nodes() || (i < 0 && !fine.periodic())) return T(0);
    const int node = fine.node(i), from = below(node) - (i < 0 ? coarse.elements : 0);
    return from == I ? T(1) - weight<T>(node) : from + 1 == I ? weight<T>(node) : T(0);
  }
};

template <class T>
struct Coarse {
  Grid grid;
  Field<T> field;  // absent where a pass has no coarse correction
};

// out is the interpolated coarse field.
template <class T>
struct Prolongation {
  Grid grid;
  Systems systems;
  Coarse<const T> coarse;
  Field<T> out;
};

}  // namespace homo
