// Mutual energies of load cases, (strain_i + u_i) . K0 (strain_j + u_j), element by element.
// Weighted by the scales and summed they are C^H; weighted by dJ/dC they are the sensitivities.
#pragma once

#include "medium.h"

namespace homo {

// A case here is one system: a slot of u, or one component of a slot if the law has parts.
template <class T, class Law>
struct Solution {
  Grid grid;
  Systems systems;
  Medium<T, Law> medium;
  Field<const T> u;

  TH_INLINE int cases() const { return systems.cases * Law::kParts; }
  TH_INLINE static int slot(int p) { return p / Law::kParts; }
  TH_INLINE int load_case(int p) const { return systems.load_case(slot(p)); }

  // Two cases of opposite parity under a mirror have no mutual energy over the whole cell.
  TH_INLINE bool coupled(int p, int q) const {
    const auto alike = [&](const Axis& along, int axis) TH_LAMBDA {
      return !along.mirrored() || Law::is_odd(load_case(p), p % Law::kParts, axis) ==
                                      Law::is_odd(load_case(q), q % Law::kParts, axis);
    };
    return alike(grid.x, 0) && alike(grid.y, 1) && alike(grid.z, 2);
  }

  // An element's strain in one case. `corner(c, dx, dy, dz)` reads that case's slot.
  template <class Corner, class Strain>
  TH_INLINE void strain(int p, Corner corner, Strain& out) const {
    medium.law.strain(load_case(p), p % Law::kParts, corner, out);
  }
};

template <class T, class Law>
struct Stiffness {
  Solution<T, Law> solution;
  const T* scale;  // [cell, field, x, y, z]
  double* out;     // [cell, case, case]
};

// A corner that touches no material has no displacement, so C has no derivative in a void voxel
// with such a corner. Its sensitivity is 0, as for a voxel that hangs loose.
template <class T, class Law>
struct Sensitivity {
  Solution<T, Law> solution;
  const T* inverse_diagonal;  // [cell, x, y, z] on nodes; 0 marks a node in the void
  const double* weights;      // [cell, case, case]
  T* out;                     // [cell, field, x, y, z]

  // The weight of the pair p <= q, with its transpose.
  TH_INLINE T weight(int64_t cell, int p, int q) const {
    const int n = solution.cases();
    const double* w = weights + cell * n * n;
    return T(p == q ? w[p * n + p] : w[p * n + q] + w[q * n + p]);
  }
};

}  // namespace homo
