// The two forms of a level's matrix, as the set-up reads them: elements, and assembled blocks.
//
// Each has these methods:
//   couplings(i, visit)   calls visit(j, strength) for the nodes j that are coupled to node i
//   combine(...)          adds up some rows of the matrix, each times a weight
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "../kernels/packed/mesh.h"
#include "slots.h"

namespace homo::host {

using packed::Sparse;

// A sparse row of blocks that is being added up. Without kValues, only its columns are found.
template <int kSize, bool kValues>
struct RowSum {
  using Block = std::array<double, kSize * kSize>;

  Slots columns;
  std::vector<Block> blocks;

  template <class T>
  TH_INLINE void add(int32_t column, double factor, const T* block) {
    const size_t slot = columns.insert(column);
    if (!kValues) return;
    if (slot == blocks.size()) blocks.emplace_back();
    double* const __restrict sum = blocks[slot].data();
    TH_UNROLL
    for (int m = 0; m < kSize * kSize; ++m) sum[m] += factor * block[m];
  }

  void clear() {
    columns.clear();
    blocks.clear();
  }
};

template <class T, int kSize>
struct BlockMatrix : Sparse<T, kSize> {
  // A coupling's strength is the largest entry of its block.
  template <class Visit>
  TH_INLINE void couplings(int32_t i, Visit visit) const {
    for (int64_t e = this->starts[i]; e < this->starts[i + 1]; ++e) {
      T strength = 0;
      for (int m = 0; m < kSize * kSize; ++m) strength = larger(strength, std::abs(this->block(e)[m]));
      visit(this->columns[e], strength);
    }
  }

  // Adds row `row` of `weights`, times this matrix, to `sum`.
  template <class Sum>
  void combine(const Sparse<T, 1>& weights, int64_t row, Sum& sum) {
    for (int64_t w = weights.starts[row]; w < weights.starts[row + 1]; ++w) {
      const int32_t i = weights.columns[w];
      for (int64_t e = this->starts[i]; e < this->starts[i + 1]; ++e) {
        sum.add(this->columns[e], weights.values[w], this->block(e));
      }
    }
  }
};

template <class T, int kSize>
struct MeshMatrix {
  static constexpr int kRow = 8 * kSize * kSize;

  packed::Mesh<T> mesh;
  const double* matrices;  // [field, corner, corner, kSize, kSize]
  Slots elements{};
  std::vector<std::array<double, 8>> at_corners{};

  // A coupling's strength is the scale of an element that joins the two nodes.
  template <class Visit>
  TH_INLINE void couplings(int32_t i, Visit visit) const {
    for (int k = 0; k < 8; ++k) {
      const int64_t e = mesh.around[8 * int64_t(i) + k];
      if (e < 0) continue;
      T strength = 0;
      for (int f = 0; f < mesh.fields; ++f) strength += mesh.scale[e * mesh.fields + f];
      for (int corner = 0; corner < 8; ++corner) visit(mesh.corners[8 * e + corner], strength);
    }
  }

  // As for blocks. The weights at each element's corners are collected first.
  template <bool kValues>
  void combine(const Sparse<T, 1>& weights, int64_t row, RowSum<kSize, kValues>& sum) {
    elements.clear();
    at_corners.clear();
    for (int64_t w = weights.starts[row]; w < weights.starts[row + 1]; ++w) {
      const int32_t i = weights.columns[w];
      for (int k = 0; k < 8; ++k) {
        const int32_t e = mesh.around[8 * int64_t(i) + k];
        if (e < 0) continue;
        const size_t slot = elements.insert(e);
        if (!kValues) continue;
        if (slot == at_corners.size()) at_corners.emplace_back();
        for (int c = 0; c < 8; ++c) {  // a folded element has the node at several corners
          at_corners[slot][c] += mesh.corners[8 * int64_t(e) + c] == i ? weights.values[w] : T(0);
        }
      }
    }
    for (int slot = 0; slot < elements.size(); ++slot) {
      const int64_t e = elements.key(slot);
      double blocks[kRow] = {};
      for (int f = 0; kValues && f < mesh.fields; ++f) {
        const double scale = mesh.scale[e * mesh.fields + f];
        for (int k = 0; scale != 0 && k < 8; ++k) {
          const double factor = scale * at_corners[slot][k], *from = matrices + (8 * f + k) * kRow;
          if (factor == 0) continue;
          for (int m = 0; m < kRow; ++m) blocks[m] += factor * from[m];
        }
      }
      for (int k = 0; k < 8; ++k) sum.add(mesh.corners[8 * e + k], 1, blocks + k * kSize * kSize);
    }
  }
};

}  // namespace homo::host
