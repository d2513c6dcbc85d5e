// Rows of nodes along z in scratch memory, as [3, pitch]. Such a row also holds the node at the far
// end of the last element, which on a periodic axis is a copy of node 0.
#pragma once

#include "../kernels/grid.h"
#include "threads.h"

namespace homo::cpu {

// The stored node and element at a position along x or y, and its mirror conditions in one load
// case.
struct Position {
  int node, element;   // stored indices, or -1 beyond a mirror
  int fixed, negated;  // the components that are held at zero or change sign, as bits

  TH_INLINE Position(const Axis& axis, int index, int i, int load_case)
      : node(axis.node(i)),
        element(axis.element(i)),
        fixed(fixed_components(axis, index, i, load_case)),
        negated(negated_components(axis, index, i, load_case)) {}
};

template <class T>
TH_INLINE void copy_to_scratch(const T* from, int n, int pitch, T* row) {
  for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) store(row + c * pitch + k, lanes.load(from + c * n + k));
  });
}

// Completes a copied row of stored nodes, so that it has the values at all corners of its elements.
template <class T>
class RowEnds {
 public:
  TH_INLINE RowEnds(const Axis& z, int load_case)
      : n_(z.elements), pitch_(pitch_for<T>(n_)), source_(z.node(n_)) {
    const int negated = negated_components(z, 2, n_, load_case);
    for (int c = 0; c < 3; ++c) sign_[c] = negated >> c & 1 ? -1 : 1;
  }

  // Appends the periodic or mirror image that ends the row. Then changes the sign of the components
  // in `negated`, which come from the mirrors normal to x and y.
  TH_INLINE void finish(T* row, int negated) const {
    if (source_ != n_) {
      TH_UNROLL
      for (int c = 0; c < 3; ++c) row[c * pitch_ + n_] = sign_[c] * row[c * pitch_ + source_];
    }
    for (; negated; negated >>= 1, row += pitch_) {
      for (int k = 0; negated & 1 && k <= n_; k += kWidth<T>) store(row + k, -load(row + k));
    }
  }

 private:
  int n_, pitch_, source_;
  T sign_[3];
};

// Adds the values at position n of a periodic row [3, pitch] to position 0, which is the same node.
template <class T>
TH_INLINE void wrap_ends(T* row, int pitch, int n) {
  TH_UNROLL
  for (int c = 0; c < 3; ++c, row += pitch) {
    store(row, first_lanes<T>(1) ? load(row) + row[n] : load(row));
  }
}

// For each component, a row of factors: 1 where a node is free, 0 where it is fixed or past the
// end.
template <class T>
struct Masks {
  const T* row[3];
};

// Eight sets of masks for a row, indexed by the bits of the components that are fixed by the mirror
// planes normal to x and y.
template <class T>
const Masks<T>* free_masks(const Axis& z, int load_case, Scratch& scratch) {
  const int pitch = pitch_for<T>(z.elements), ends = fixed_components(z, 2, 0, load_case);
  T* const rows = scratch.zeros<T>(3 * pitch);  // none free, all free, all but the mirror planes
  for (int k = 0; k < z.nodes(); ++k) {
    rows[pitch + k] = 1;
    rows[2 * pitch + k] = z.on_mirror(k) ? 0 : 1;
  }
  Masks<T>* const masks = scratch.zeros<Masks<T>>(8);
  for (int fixed = 0; fixed < 8; ++fixed) {
    for (int c = 0; c < 3; ++c) {
      masks[fixed].row[c] = rows + pitch * (fixed >> c & 1 ? 0 : ends >> c & 1 ? 2 : 1);
    }
  }
  return masks;
}

}  // namespace homo::cpu
