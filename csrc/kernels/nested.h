// Restriction and prolongation for Galerkin coarsening, where every coarse node is a fine node.
//
// An axis keeps every `ratio`-th node, so its last coarse element may be shorter than the others. A
// stored stencil can represent unequal elements, and nested grids keep it at 27 points.
#pragma once

#include "grid.h"

namespace homo {

struct Nest {
  Axis fine;
  int ratio;

  // If the fine axis has a mirror through the middle of its last element, the coarse axis has it at
  // that element's end.
  TH_INLINE Axis coarse() const {
    return {ceil_div(fine.elements, ratio), fine.periodic() ? kPeriodic : kMirror};
  }

  // The fine position of coarse position I. I may lie up to two nodes outside the axis.
  TH_INLINE int position(int I) const {
    const int m = coarse().elements, n = fine.elements;
    const int turns = (I > m) + (I > 2 * m) - (I < 0) - (I < -m);
    return turns * n + smaller(ratio * (I - turns * m), n);
  }
};

// The shape function of a coarse node along one axis.
template <class T>
struct Hat {
  int low, peak, high;

  TH_INLINE Hat(const Nest& nest, int I)
      : low(nest.position(I - 1)), peak(nest.position(I)), high(nest.position(I + 1)) {}

  TH_INLINE T operator()(int i) const {
    if (i <= low || i >= high) return T(0);
    return i < peak ? T(i - low) / T(peak - low) : T(high - i) / T(high - peak);
  }
};

struct Nesting {
  Nest x, y, z;

  TH_INLINE Grid fine() const { return {x.fine, y.fine, z.fine}; }
  TH_INLINE Grid coarse() const { return {x.coarse(), y.coarse(), z.coarse()}; }
};

// coarse = the transpose of interpolation applied to fine, at one coarse node.
template <class T>
struct NestedRestriction {
  Nesting nesting;
  Systems systems;
  Field<const T> fine;
  Field<T> coarse;

  TH_INLINE void operator()(int64_t system, int I, int J, int K) const {
    const int64_t cell = system / systems.cases;
    const int slot = int(system % systems.cases);
    const Grid grid = nesting.fine();
    const Hat<T> x(nesting.x, I), y(nesting.y, J), z(nesting.z, K);
    const T* const from = fine.of(cell, slot);
    T sum[3] = {};
    for (int i = x.low + 1; i < x.high; ++i) {
      for (int j = y.low + 1; grid.x.stores(i) && j < y.high; ++j) {
        for (int k = z.low + 1; grid.y.stores(j) && k < z.high; ++k) {
          if (!grid.z.stores(k)) continue;
          const Node at = grid.node_at(i, j, k);
          const T weight = x(i) * y(j) * z(k);
          TH_UNROLL
          for (int c = 0; c < 3; ++c) sum[c] += weight * from[at.component(c)];
        }
      }
    }
    const int fixed = fixed_components(nesting.coarse(), I, J, K, systems.load_case(slot));
    const Node at = nesting.coarse().node_at(I, J, K);
    TH_UNROLL
    for (int c = 0; c < 3; ++c)
      coarse.of(cell, slot)[at.component(c)] = fixed >> c & 1 ? 0 : sum[c];
  }
};

// fine += the interpolated coarse field, at one fine node.
template <class T>
struct NestedProlongation {
  Nesting nesting;
  Systems systems;
  Field<const T> coarse;
  Field<T> fine;

  TH_INLINE void operator()(int64_t system, int i, int j, int k) const {
    const int64_t cell = system / systems.cases;
    const int slot = int(system % systems.cases);
    const Grid grid = nesting.coarse();
    const int I = i / nesting.x.ratio, J = j / nesting.y.ratio, K = k / nesting.z.ratio;
    const T below[3] = {Hat<T>(nesting.x, I)(i), Hat<T>(nesting.y, J)(j), Hat<T>(nesting.z, K)(k)};
    T sum[3] = {};
    TH_UNROLL
    for (int corner = 0; corner < 8; ++corner) {
      T weight = 1;
      TH_UNROLL
      for (int a = 0; a < 3; ++a) weight *= corner >> a & 1 ? 1 - below[a] : below[a];
      if (weight == 0) continue;
      const Node at = grid.node_at(I + corner % 2, J + corner / 2 % 2, K + corner / 4);
      TH_UNROLL
      for (int c = 0; c < 3; ++c) sum[c] += weight * coarse.of(cell, slot)[at.component(c)];
    }
    const Node at = nesting.fine().node_at(i, j, k);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) fine.of(cell, slot)[at.component(c)] += sum[c];
  }
};

}  // namespace homo
