// A short cut in R K P for the elements of a mesh that lie in an ordinary coarse cell.
//
// A node with eight parents is the *centre* of a coarse cell, whose corners are those parents. An
// element around it is *nested* if its other nodes interpolate trilinearly from the same parents.
// Its share of R K P is then its scale times one of eight fixed matrices. Most elements are nested.
// The others lie at a cut, at the end of an axis, or on a grid that is not halved along every axis.
#pragma once

#include <algorithm>
#include <bit>
#include <vector>

#include "../kernels/packed/mesh.h"
#include "runs.h"

namespace homo::host {

template <class T, int kSize>
class Nested {
 public:
  static constexpr int kBlock = kSize * kSize, kRow = 8 * kBlock;

  // `matrices` is [field, corner, corner, kSize, kSize].
  Nested(const packed::Mesh<T>& mesh, const double* matrices, const packed::Sparse<T, 1>& p)
      : mesh_(mesh),
        p_(p),
        nested_(mesh.elements),
        others_(mesh.nodes),
        coarse_(mesh.fields * 64 * kRow) {
    for_runs(mesh.nodes, [&](int64_t first, int64_t end) {
      for (int64_t i = first; i < end; ++i) {
        for (int k = 0; is_centre(i) && k < 8; ++k) {
          if (const int32_t e = mesh.around[8 * i + k]; e >= 0) nested_[e] = is_nested(e, k, i);
        }
      }
    });
    for_runs(mesh.nodes, [&](int64_t first, int64_t end) {
      for (int64_t m = 8 * first; m < 8 * end; ++m) {
        const int32_t e = mesh.around[m];
        others_[m / 8] |= ((e >= 0) & !nested_[larger(e, 0)]) << m % 8;
      }
    });
    for (int m = 0; m < mesh.fields * 64; ++m) {
      const int field = m / 64, k = m / 8 % 8, q = m % 8;
      for (int n = 0; n < 512; ++n) {
        const int a = n / 64, b = n / 8 % 8, r = n % 8;
        const double factor = weight(k, a, q) * weight(k, b, r);
        for (int v = 0; factor != 0 && v < kBlock; ++v) {
          coarse_[m * kRow + r * kBlock + v] +=
              factor * matrices[(field * 64 + a * 8 + b) * kBlock + v];
        }
      }
    }
  }

  // Bit k is set if the node is corner k of an element that is not nested.
  uint8_t others(int64_t node) const { return others_[node]; }

  // Adds to row `row` of R K P the share of the nested elements around a node, if it is a centre.
  template <bool kValues, class Sum>
  TH_INLINE void add(int64_t node, int64_t row, Sum& sum) const {
    if (!is_centre(node)) return;
    const int32_t* const parents = p_.columns + p_.starts[node];
    const int q = int(std::find(parents, parents + 8, row) - parents);
    double blocks[kRow] = {};
    bool any = false;
    for (int k = 0; k < 8; ++k) {
      const int64_t e = mesh_.around[8 * node + k];
      if (e < 0 || !nested_[e]) continue;
      any = true;
      for (int f = 0; kValues && f < mesh_.fields; ++f) {
        const double scale = mesh_.scale[e * mesh_.fields + f];
        const double* const from = &coarse_[(f * 64 + k * 8 + q) * kRow];
        for (int m = 0; m < kRow; ++m) blocks[m] += scale * from[m];
      }
    }
    sum.reserve(8);
    for (int r = 0; any && r < 8; ++r) sum.add(parents[r], 1, blocks + r * kBlock);
  }

 private:
  bool is_centre(int64_t node) const { return p_.starts[node + 1] - p_.starts[node] == 8; }

  // The weight of parent q at corner a of the element whose corner k is the centre. Along the axes
  // where a and k differ, that corner lies on the coarse cell's face.
  static constexpr double weight(int k, int a, int q) {
    return (q ^ a) & (a ^ k) ? 0 : (1 << std::popcount(unsigned(a ^ k))) / 8.0;
  }

  bool is_nested(int64_t e, int k, int64_t centre) const {
    const int32_t* const parents = p_.columns + p_.starts[centre];
    for (int a = 0; a < 8; ++a) {
      const int32_t node = mesh_.corners[8 * e + a];
      const int along = ~(a ^ k) & 7, count = 1 << std::popcount(unsigned(along));
      int64_t entry = p_.starts[node];
      if (p_.starts[node + 1] - entry != count) return false;
      for (int n = 0, free = 0; n < count; ++n, ++entry, free = (free - along) & along) {
        const int q = free | (a & ~along);  // `free` counts through the subsets of `along`
        if (p_.columns[entry] != parents[q] || p_.values[entry] * count != 1) return false;
      }
    }
    return true;
  }

  const packed::Mesh<T> mesh_;
  const packed::Sparse<T, 1> p_;
  std::vector<uint8_t> nested_, others_;
  std::vector<double> coarse_;  // [field, centre's corner, parent, parent, kSize, kSize]
};

}  // namespace homo::host
