// Block Gauss-Seidel in eight colours. Nodes of one colour share no element, so they can be updated
// in parallel.
#pragma once

#include "stencil.h"

namespace homo {

// The nodes of one colour along an axis: first, first + 2, and so on. Colour 0 is the even nodes,
// and colour 1 the odd ones. On a periodic axis of odd length the last node is a neighbour of the
// first, so it gets colour 2.
struct Colour {
  int first, count;

  Colour(const Axis& axis, int colour) {
    const int apart = axis.periodic() && axis.nodes() % 2, paired = axis.nodes() - apart;
    first = colour < 2 ? colour : paired;
    count = colour < 2 ? (paired + 1 - colour) / 2 : apart;
  }
};

// Solves one node's three equations for its own displacement.
template <class T, class Rows>
struct GaussSeidel {
  Grid grid;
  Systems systems;
  Rows rows;
  Field<const T> b;
  Field<T> x;
  int first[3];

  TH_INLINE void operator()(int64_t system, int p, int q, int r) const {
    const int64_t cell = system / systems.cases;
    const int slot = int(system % systems.cases), load_case = systems.load_case(slot);
    const int i = first[0] + 2 * p, j = first[1] + 2 * q, k = first[2] + 2 * r;
    const typename Rows::Row row(rows, grid, cell, i, j, k);
    T* const u = x.of(cell, slot);
    const NodeProduct<T> product(row, grid, u, i, j, k, load_case);
    const T trace = product.diagonal[0][0] + product.diagonal[1][1] + product.diagonal[2][2];
    if (!(trace * row.factor() > kVoid<T>)) return;

    // The node's 3 x 3 system is scaled to a unit trace. Components that a mirror plane fixes get
    // the rows and columns of the identity.
    const Node at = grid.node_row(i, j).plus(k);
    const int fixed = fixed_components(grid, i, j, k, load_case);
    const T inverse = 1 / trace, inverse_factor = 1 / row.factor();
    T m[3][3], residual[3];
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const T load = inverse_factor * b.of(cell, slot)[at.component(a)];
      residual[a] = fixed >> a & 1 ? 0 : inverse * (load - product.force[a]);
      TH_UNROLL
      for (int c = 0; c < 3; ++c)
        m[a][c] = (fixed >> a | fixed >> c) & 1 ? T(a == c) : inverse * product.diagonal[a][c];
    }
    T cofactor[3][3];
    TH_UNROLL
    for (int t = 0; t < 9; ++t) {
      const int a1 = (t / 3 + 1) % 3, a2 = (t / 3 + 2) % 3, c1 = (t + 1) % 3, c2 = (t + 2) % 3;
      cofactor[t / 3][t % 3] = m[a1][c1] * m[a2][c2] - m[a1][c2] * m[a2][c1];
    }
    const T determinant =
        m[0][0] * cofactor[0][0] + m[0][1] * cofactor[0][1] + m[0][2] * cofactor[0][2];
    if (!(determinant > T(1e-6))) return;  // rounding has made the block nearly singular
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      u[at.component(c)] += (cofactor[0][c] * residual[0] + cofactor[1][c] * residual[1] +
                             cofactor[2][c] * residual[2]) /
                            determinant;
    }
  }
};

}  // namespace homo
