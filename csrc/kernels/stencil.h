// K as a stencil of 27 blocks of 3 x 3 at each node. The blocks are either assembled from the
// scales when needed, or read from storage.
#pragma once

#include <torch/headeronly/util/Half.h>

#include "grid.h"

#if defined(__F16C__) && !defined(__CUDACC__)
#include <immintrin.h>
#endif

namespace homo {

using Half = torch::headeronly::Half;

TH_INLINE float widen(Half value) {
#if defined(__F16C__) && !defined(__CUDACC__)
  return _cvtsh_ss(value.x);
#else
  return value;
#endif
}

// The integral over a fine element of the product p q of two functions of one coordinate. In
// of[d][e], p is replaced by its derivative if d is 1, and q if e is 1.
template <class T>
struct Integrals {
  T of[2][2];

  // The functions are linear, from p0 to p1 and from q0 to q1.
  TH_INLINE Integrals(T p0, T p1, T q0, T q1, T edge, T inverse_edge) {
    of[0][0] = edge * (p0 * (2 * q0 + q1) + p1 * (q0 + 2 * q1)) * T(1. / 6);
    of[0][1] = edge * inverse_edge * (p0 + p1) * (q1 - q0) / 2;
    of[1][0] = edge * inverse_edge * (p1 - p0) * (q0 + q1) / 2;
    of[1][1] = edge * inverse_edge * inverse_edge * (p1 - p0) * (q1 - q0);
  }
};

// An isotropic brick element, without an excess bulk modulus, which no preconditioner has. Nothing
// varies along a periodic axis with only one node, so its inverse edge length is set to 0.
template <class T>
struct Elasticity {
  T lambda, mu, edge[3], inverse_edge[3];

  Elasticity(const double* element, const Grid& grid) : lambda(T(element[0])), mu(T(element[1])) {
    const Axis axes[3] = {grid.x, grid.y, grid.z};
    for (int a = 0; a < 3; ++a) {
      edge[a] = T(element[3 + a]);
      inverse_edge[a] = axes[a].periodic() && axes[a].elements == 1 ? 0 : 1 / edge[a];
    }
  }

  // The block that couples shape functions p and q. moments[a][b] is the integral of dp/da dq/db.
  TH_INLINE void block(const T (&moments)[3][3], T (&out)[3][3]) const {
    const T laplacian = mu * (moments[0][0] + moments[1][1] + moments[2][2]);
    TH_UNROLL
    for (int t = 0; t < 9; ++t) {
      const int a = t / 3, b = t % 3;
      out[a][b] = lambda * moments[a][b] + mu * moments[b][a] + (a == b ? laplacian : T(0));
    }
  }
};

// The rows of K, from the scales. Bit a of a corner's index is its side along axis a.
template <class T>
struct ElementRows {
  const T* scale;     // [cell, x, y, z]
  T blocks[8][3][3];  // between corner 0 and each corner; other pairs are their mirror images

  ElementRows(const T* scales, const Elasticity<T>& material) : scale(scales) {
    for (int corner = 0; corner < 8; ++corner) {
      T moments[3][3];
      for (int t = 0; t < 9; ++t) {
        T& moment = moments[t / 3][t % 3] = 1;
        for (int a = 0; a < 3; ++a) {
          const T side = T(corner >> a & 1);
          moment *= Integrals<T>(1, 0, 1 - side, side, material.edge[a], material.inverse_edge[a])
                        .of[t / 3 == a][t % 3 == a];
        }
      }
      material.block(moments, blocks[corner]);
    }
  }

  struct Row {
    const ElementRows& rows;
    T scales[8];  // [corner]: the scale of the element in which this node is that corner

    TH_INLINE Row(const ElementRows& of, const Grid& grid, int64_t cell, int i, int j, int k)
        : rows(of) {
      TH_UNROLL
      for (int corner = 0; corner < 8; ++corner) {
        const int x = grid.x.element(i - corner % 2), y = grid.y.element(j - corner / 2 % 2);
        const int z = grid.z.element(k - corner / 4);
        scales[corner] = x < 0 || y < 0 || z < 0
                             ? 0
                             : of.scale[cell * grid.elements() + grid.element_row(x, y) + z];
      }
    }

    TH_INLINE T factor() const { return 1; }

    // The blocks that couple this node to its neighbours (dx, dy, -1 to 1). Mirroring an element
    // along axis a or b changes the sign of entry [a][b], unless a equals b.
    TH_INLINE void line(int dx, int dy, T (&out)[3][3][3]) const {
      T sums[2][4] = {};  // [side along z]: plain, and signed by the side along x, y and both
      TH_UNROLL
      for (int corner = 0; corner < 8; ++corner) {
        const int x = corner % 2, y = corner / 2 % 2;
        const T s = (dx == 0 || x == (dx < 0)) && (dy == 0 || y == (dy < 0)) ? scales[corner] : 0;
        TH_UNROLL
        for (int m = 0; m < 4; ++m) sums[corner / 4][m] += (x & m) ^ (y & m >> 1) ? -s : s;
      }
      TH_UNROLL
      for (int dz = -1; dz <= 1; ++dz) {
        const T(&block)[3][3] = rows.blocks[(dx != 0) | (dy != 0) << 1 | (dz != 0) << 2];
        TH_UNROLL
        for (int t = 0; t < 9; ++t) {
          const int signs = 1 << t / 3 ^ 1 << t % 3;
          const T low = sums[0][signs & 3],
                  high = signs & 4 ? -sums[1][signs & 3] : sums[1][signs & 3];
          out[dz + 1][t / 3][t % 3] = (dz > 0   ? low
                                       : dz < 0 ? high
                                                : low + high) *
                                      block[t / 3][t % 3];
        }
      }
    }
  };
};

// Stored rows of K. Each row is divided by its factor, the mean diagonal entry of its node, which
// is kept in full precision. Float16 then holds the rows of the solid and of a phase 1e-9 times as
// stiff equally well, in any unit.
template <class T>
struct StoredRows {
  T* factors;     // [cell, x, y, z] on nodes
  void* entries;  // [cell, x, y, 27 * 9, z]
  int entry_bytes;

  struct Row {
    const StoredRows& rows;
    int64_t node, first;
    int stride;

    TH_INLINE Row(const StoredRows& of, const Grid& grid, int64_t cell, int i, int j, int k)
        : rows(of) {
      const int64_t start = cell * grid.nodes() + grid.node_row(i, j).scalar;
      node = start + k;
      first = 243 * start + k;
      stride = grid.z.nodes();
    }

    TH_INLINE T& factor() const { return rows.factors[node]; }

    TH_INLINE void block(int dx, int dy, int dz, T (&out)[3][3]) const {
      const auto read = [&](auto entry) TH_LAMBDA {
        TH_UNROLL
        for (int t = 0; t < 9; ++t) out[t / 3][t % 3] = T(entry(index(dx, dy, dz, t)));
      };
      if (rows.entry_bytes == 2) {
        read([&](int64_t at)
                 TH_LAMBDA { return widen(static_cast<const Half*>(rows.entries)[at]); });
      } else if (rows.entry_bytes == 4) {
        read([&](int64_t at) TH_LAMBDA { return static_cast<const float*>(rows.entries)[at]; });
      } else {
        read([&](int64_t at) TH_LAMBDA { return static_cast<const double*>(rows.entries)[at]; });
      }
    }

    TH_INLINE void line(int dx, int dy, T (&out)[3][3][3]) const {
      TH_UNROLL
      for (int dz = -1; dz <= 1; ++dz) block(dx, dy, dz, out[dz + 1]);
    }

    // Divides a block of K by the row's factor, which must already be set, and stores it.
    TH_INLINE void store(int dx, int dy, int dz, const T (&block)[3][3]) const {
      const T inverse = factor() > 0 ? 1 / factor() : 0, most = 65504;
      TH_UNROLL
      for (int t = 0; t < 9; ++t) {
        const T value = inverse * block[t / 3][t % 3];
        const int64_t at = index(dx, dy, dz, t);
        if (rows.entry_bytes == 2) {
          static_cast<Half*>(rows.entries)[at] = Half(float(larger(-most, smaller(value, most))));
        } else if (rows.entry_bytes == 4) {
          static_cast<float*>(rows.entries)[at] = float(value);
        } else {
          static_cast<double*>(rows.entries)[at] = value;
        }
      }
    }

    TH_INLINE int64_t index(int dx, int dy, int dz, int t) const {
      return first + int64_t(9 * (9 * dx + 3 * dy + dz + 13) + t) * stride;
    }
  };
};

// The stored node that stands for position i + step of an axis, where step is -1, 0 or 1.
struct Neighbour {
  int shift, negated;  // its offset from node i, and the components that change sign, as bits

  // A position beyond a mirror maps to node i itself. That is harmless, since its block is zero.
  TH_INLINE Neighbour(const Axis& axis, int index, int i, int step, int load_case)
      : shift(step && axis.node(i + step) >= 0 ? axis.node(i + step) - i : 0),
        negated(negated_components(axis, index, i + step, load_case)) {}
};

// K x at one node, and its derivative with respect to the node's own x. Both are divided by the
// row's factor.
//
// The blocks multiply the differences between the neighbours' values and the node's own. A rigid
// translation of any size therefore gives no force, even though the entries are rounded.
template <class T>
struct NodeProduct {
  T force[3] = {}, diagonal[3][3] = {};

  template <class Row>
  TH_INLINE NodeProduct(const Row& row, const Grid& grid, const T* x, int i, int j, int k,
                        int load_case) {
    const int stride = grid.z.nodes();
    const T* const own = x + grid.node_row(i, j).vector + k;
    const T centre[3] = {own[0], own[stride], own[2 * stride]};
    const Neighbour zs[3] = {
        {grid.z, 2, k, -1, load_case}, {grid.z, 2, k, 0, load_case}, {grid.z, 2, k, 1, load_case}};
    TH_NO_UNROLL
    for (int line = 0; line < 9; ++line) {
      const int dx = line / 3 - 1, dy = line % 3 - 1;
      const Neighbour p(grid.x, 0, i, dx, load_case), q(grid.y, 1, j, dy, load_case);
      const T* const others = own + (int64_t(p.shift) * grid.y.nodes() + q.shift) * 3 * stride;
      T blocks[3][3][3];
      row.line(dx, dy, blocks);
      TH_UNROLL
      for (int t = 0; t < 3; ++t) {
        const int negated = p.negated ^ q.negated ^ zs[t].negated;
        const bool itself = !(p.shift | q.shift | zs[t].shift);
        TH_UNROLL
        for (int b = 0; b < 3; ++b) {
          const T sign = negated >> b & 1 ? -1 : 1;
          const T step = sign * others[b * stride + zs[t].shift] - centre[b];
          TH_UNROLL
          for (int a = 0; a < 3; ++a) {
            force[a] += blocks[t][a][b] * step;
            if (itself) diagonal[a][b] += sign * blocks[t][a][b];
          }
        }
      }
    }
  }
};

// out = b - K x at one node.
template <class T>
struct StencilResidual {
  Grid grid;
  Systems systems;
  StoredRows<T> rows;
  Field<const T> b, x;
  Field<T> out;

  TH_INLINE void operator()(int64_t system, int i, int j, int k) const {
    const int64_t cell = system / systems.cases;
    const int slot = int(system % systems.cases), load_case = systems.load_case(slot);
    const typename StoredRows<T>::Row row(rows, grid, cell, i, j, k);
    const NodeProduct<T> product(row, grid, x.of(cell, slot), i, j, k, load_case);
    const int fixed = fixed_components(grid, i, j, k, load_case);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      const int64_t at = grid.node_row(i, j).plus(k).component(c);
      out.of(cell, slot)[at] =
          fixed >> c & 1 ? 0 : b.of(cell, slot)[at] - row.factor() * product.force[c];
    }
  }
};

}  // namespace homo
