// Coarse stencils by the Galerkin rule, R K P: from the elements, or from a finer stencil.
#pragma once

#include "nested.h"
#include "stencil.h"

namespace homo {

// Computes the 3 x 3 block between two coarse nodes from the fine elements. It integrates the scale
// times the gradients of the nodes' shape functions p and q, one axis at a time.
template <class T>
struct FromElements {
  const T* scale;  // [cell, x, y, z]
  Elasticity<T> material;

  TH_INLINE Integrals<T> along(int a, const Hat<T>& p, const Hat<T>& q, int i) const {
    return {p(i), p(i + 1), q(i), q(i + 1), material.edge[a], material.inverse_edge[a]};
  }

  TH_INLINE void block(const Grid& grid, int64_t cell, const Hat<T> (&p)[3], const Hat<T> (&q)[3],
                       T (&out)[3][3]) const {
    T moments[3][3] = {};
    for (int k = larger(p[2].low, q[2].low); k < smaller(p[2].high, q[2].high); ++k) {
      const Integrals<T> z = along(2, p[2], q[2], k);
      for (int j = larger(p[1].low, q[1].low);
           grid.z.element(k) >= 0 && j < smaller(p[1].high, q[1].high); ++j) {
        const Integrals<T> y = along(1, p[1], q[1], j);
        T x[2][2] = {};
        for (int i = larger(p[0].low, q[0].low);
             grid.y.element(j) >= 0 && i < smaller(p[0].high, q[0].high); ++i) {
          if (grid.x.element(i) < 0) continue;
          const int64_t row = grid.element_row(grid.x.element(i), grid.y.element(j));
          const T s = scale[cell * grid.elements() + row + grid.z.element(k)];
          const Integrals<T> one = along(0, p[0], q[0], i);
          TH_UNROLL
          for (int t = 0; t < 4; ++t) x[t / 2][t % 2] += s * one.of[t / 2][t % 2];
        }
        TH_UNROLL
        for (int t = 0; t < 9; ++t) {
          const int a = t / 3, b = t % 3;
          moments[a][b] += x[a == 0][b == 0] * y.of[a == 1][b == 1] * z.of[a == 2][b == 2];
        }
      }
    }
    material.block(moments, out);
  }
};

// Computes the same block from a finer stencil. It sums the fine blocks that couple the supports of
// the two coarse nodes, weighted by their shape functions p and q.
template <class T>
struct FromStencil {
  StoredRows<T> rows;

  TH_INLINE void block(const Grid& grid, int64_t cell, const Hat<T> (&p)[3], const Hat<T> (&q)[3],
                       T (&out)[3][3]) const {
    TH_UNROLL
    for (int t = 0; t < 9; ++t) out[t / 3][t % 3] = 0;
    const auto first = [&](int a) { return larger(p[a].low + 1, q[a].low); };
    const auto last = [&](int a) { return smaller(p[a].high - 1, q[a].high); };
    for (int i = first(0); i <= last(0); ++i) {
      for (int j = first(1); grid.x.stores(i) && j <= last(1); ++j) {
        for (int k = first(2); grid.y.stores(j) && k <= last(2); ++k) {
          if (!grid.z.stores(k)) continue;
          const typename StoredRows<T>::Row row(rows, grid, cell, grid.x.node(i), grid.y.node(j),
                                                grid.z.node(k));
          add_row(row, row.factor() * p[0](i) * p[1](j) * p[2](k), q, i, j, k, out);
        }
      }
    }
  }

  template <class Row>
  TH_INLINE static void add_row(const Row& row, T factor, const Hat<T> (&q)[3], int i, int j, int k,
                                T (&out)[3][3]) {
    const T along_z[3] = {q[2](k - 1), q[2](k), q[2](k + 1)};
    TH_NO_UNROLL
    for (int dx = -1; dx <= 1; ++dx) {
      const T along_x = factor * q[0](i + dx);
      if (along_x == 0) continue;
      TH_NO_UNROLL
      for (int dy = -1; dy <= 1; ++dy) {
        const T along_xy = along_x * q[1](j + dy);
        if (along_xy == 0) continue;
        TH_UNROLL
        for (int dz = -1; dz <= 1; ++dz) {
          const T weight = along_xy * along_z[dz + 1];
          if (weight == 0) continue;
          T block[3][3];
          row.block(dx, dy, dz, block);
          TH_UNROLL
          for (int t = 0; t < 9; ++t) out[t / 3][t % 3] += weight * block[t / 3][t % 3];
        }
      }
    }
  }
};

// Computes and stores one block of one coarse node's row. The first pass computes the diagonal
// block and the row's factor, and `group` is the cell. The second computes the other blocks, and
// `group` numbers the pairs of a cell and one of the 26 neighbours.
template <class T, class Source>
struct Galerkin {
  Nesting nesting;
  Source source;
  StoredRows<T> rows;
  bool first_pass;

  TH_INLINE void operator()(int64_t group, int I, int J, int K) const {
    const int64_t cell = first_pass ? group : group / 26;
    const int t = first_pass ? 13 : int(group % 26) + (group % 26 >= 13);
    const int dx = t / 9 - 1, dy = t / 3 % 3 - 1, dz = t % 3 - 1;
    const Grid coarse = nesting.coarse();
    const Hat<T> p[3] = {{nesting.x, I}, {nesting.y, J}, {nesting.z, K}};
    const Hat<T> q[3] = {{nesting.x, I + dx}, {nesting.y, J + dy}, {nesting.z, K + dz}};
    T block[3][3];
    source.block(nesting.fine(), cell, p, q, block);
    const typename StoredRows<T>::Row row(rows, coarse, cell, I, J, K);
    if (first_pass) {
      const T mean = (block[0][0] + block[1][1] + block[2][2]) / 3;
      row.factor() = mean > kVoid<T> ? mean : 0;
    }
    row.store(dx, dy, dz, block);
  }
};

}  // namespace homo
