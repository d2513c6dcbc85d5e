// A coarse element's scale is the mean of the fine scales over its volume.
#pragma once

#include "transfer.h"

namespace homo {

// Along one axis: the fine elements that overlap coarse element I, and the fraction of it that each
// one fills.
template <class T>
struct Cover {
  int element[3];
  T part[3];

  TH_INLINE Cover(const Link& link, int I) {
    // Lengths are scaled to integers: a fine element has the length m, and a coarse one n.
    const int64_t n = link.fine.elements, m = link.coarse.elements;
    const int first = link.halved() ? 2 * I - 1 : I;
    TH_UNROLL
    for (int t = 0; t < 3; ++t) {
      const int i = first + t;
      const int64_t overlap = smaller((i + 1) * m, (I + 1) * n) - larger(i * m, I * n);
      element[t] = larger(0, smaller(i, link.fine.elements - 1));
      part[t] = overlap > 0 ? T(overlap) / T(n) : T(0);
    }
  }
};

template <class T>
struct Coarsening {
  Grid fine, coarse;
  int64_t cells;
  const T* scale;  // [cell, x, y, z] on the fine grid
  T* out;          // [cell, x, y, z] on the coarse grid
};

}  // namespace homo
