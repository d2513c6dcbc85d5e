// The mutual energies of load cases i and j in each element: (e_i + u_i) . K0 (e_j + u_j), where e
// is the displacement of the unit strain and K0 the element matrix at unit scale. Their sum over
// the elements, weighted by the scales, gives the homogenized C. Their sum over i and j, weighted
// by dJ/dC for an objective J, gives the element's sensitivity.
#pragma once

#include "medium.h"

namespace homo {

// The solved fields of all load cases. A case p is one slot of u in elasticity, and one component
// of a slot in conduction (Law::kParts is 3).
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

  // An element's strain in case p. `corner(c, dx, dy, dz)` reads component c of that case's slot at
  // one corner of the element.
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

// A node that touches no material has no defined displacement, so C has no derivative in a void
// voxel with such a corner. Its sensitivity is set to 0, which is the value for a loose voxel.
template <class T, class Law>
struct Sensitivity {
  Solution<T, Law> solution;
  const T* inverse_diagonal;  // [cell, x, y, z] on nodes; 0 marks a node in the void
  const double* weights;      // [cell, case, case]
  T* out;                     // [cell, field, x, y, z]

  // The weight of the pair p <= q. Off the diagonal, it includes that of the pair (q, p).
  TH_INLINE T weight(int64_t cell, int p, int q) const {
    const int n = solution.cases();
    const double* w = weights + cell * n * n;
    return T(p == q ? w[p * n + p] : w[p * n + q] + w[q * n + p]);
  }
};

}  // namespace homo
