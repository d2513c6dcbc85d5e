// The two forms of a level's matrix, as the set-up reads them: elements, and assembled blocks.
//
// Each has these methods:
//   couplings(i, least, visit)   calls visit(j) for the nodes j whose coupling to node i is at least
//                                that strong
//   combine(...)                 adds up some rows of the matrix, each times a weight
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

  // Makes room for this many calls of `add`.
  TH_INLINE void reserve(int more) {
    const size_t slots = columns.reserve(more);
    if (kValues && slots > blocks.size()) blocks.resize(2 * slots);
  }

  template <class T>
  TH_INLINE void add(int32_t column, double factor, const T* block) {
    const size_t slot = columns.insert(column);
    if (!kValues) return;
    double* const __restrict sum = blocks[slot].data();
    TH_UNROLL
    for (int m = 0; m < kSize * kSize; ++m) sum[m] += factor * block[m];
  }

  void clear() {
    if (kValues) std::fill_n(blocks.begin(), columns.size(), Block{});
    columns.clear();
  }
};

template <class T, int kSize>
struct BlockMatrix : Sparse<T, kSize> {
  // A coupling's strength is the largest entry of its block.
  template <class Visit>
  TH_INLINE void couplings(int32_t i, T least, Visit visit) const {
    for (int64_t e = this->starts[i]; e < this->starts[i + 1]; ++e) {
      T strength = 0;
      for (int m = 0; m < kSize * kSize; ++m) strength = larger(strength, std::abs(this->block(e)[m]));
      if (strength >= least) visit(this->columns[e]);
    }
  }

  // Adds row `row` of `weights`, times this matrix, to `sum`.
  template <class Sum>
  void combine(const Sparse<T, 1>& weights, int64_t row, Sum& sum) {
    for (int64_t w = weights.starts[row]; w < weights.starts[row + 1]; ++w) {
      const int32_t i = weights.columns[w];
      sum.reserve(int(this->starts[i + 1] - this->starts[i]));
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
  std::vector<std::array<T, 8>> at_corners{};

  // A coupling's strength is the sum of the scales of the elements that join the two nodes.
  template <class Visit>
  TH_INLINE void couplings(int32_t i, T least, Visit visit) const {
    T strengths[27] = {};  // by the neighbour's offset
    int32_t neighbours[27] = {};
    const auto offset = [](int k) { return 9 * (k / 4) + 3 * (k / 2 % 2) + k % 2; };
    TH_UNROLL
    for (int k = 0; k < 8; ++k) {
      const int64_t e = mesh.around[8 * int64_t(i) + k];
      if (e < 0) continue;
      T scale = 0;
      for (int f = 0; f < mesh.fields; ++f) scale += mesh.scale[e * mesh.fields + f];
      TH_UNROLL
      for (int corner = 0; corner < 8; ++corner) {
        strengths[13 + offset(corner) - offset(k)] += scale;
        neighbours[13 + offset(corner) - offset(k)] = mesh.corners[8 * e + corner];
      }
    }
    uint32_t strong = 0;
    for (int n = 0; n < 27; ++n) strong |= uint32_t((strengths[n] > 0) & (strengths[n] >= least)) << n;
    for (; strong; strong &= strong - 1) visit(neighbours[__builtin_ctz(strong)]);
  }

  // As for blocks. The weights at each element's corners are collected first.
  template <bool kValues>
  void combine(const Sparse<T, 1>& weights, int64_t row, RowSum<kSize, kValues>& sum) {
    elements.clear();
    const size_t most = elements.reserve(8 * int(weights.starts[row + 1] - weights.starts[row]) + 1);
    if (kValues && most > at_corners.size()) at_corners.resize(most);
    for (int64_t w = weights.starts[row]; w < weights.starts[row + 1]; ++w) {
      const int32_t* const around = mesh.around + 8 * int64_t(weights.columns[w]);
      TH_UNROLL
      for (int k = 0; k < 8; ++k) {  // the key 0 stands for no element
        const int slot = elements.insert(around[k] + 1);
        if (kValues) at_corners[slot][k] = weights.values[w];
      }
    }
    sum.reserve(8 * elements.size());
    for (int slot = 0; slot < elements.size(); ++slot) {
      const int64_t e = elements.key(slot) - 1;
      auto at = kValues ? std::exchange(at_corners[slot], {}) : std::array<T, 8>{};
      if (e < 0) continue;
      const int32_t* const corners = mesh.corners + 8 * e;
      double blocks[kRow] = {};
      if constexpr (kValues) {
        for (int bit = 1; bit < 8; bit *= 2) {  // a folded element has a node at both its ends
          for (int k = 0; corners[bit] == corners[0] && k < 8; ++k) at[k] = at[k & ~bit];
        }
        uint32_t used = 0;
        for (int k = 0; k < 8; ++k) used |= uint32_t(at[k] != 0) << k;
        for (int f = 0; f < mesh.fields; ++f) {
          const double scale = mesh.scale[e * mesh.fields + f];
          for (uint32_t left = scale != 0 ? used : 0; left; left &= left - 1) {
            const int k = __builtin_ctz(left);
            const double factor = scale * at[k], *const from = matrices + (8 * f + k) * kRow;
            for (int m = 0; m < kRow; ++m) blocks[m] += factor * from[m];
          }
        }
      }
      TH_UNROLL
      for (int k = 0; k < 8; ++k) sum.add(corners[k], 1, blocks + k * kSize * kSize);
    }
  }
};

}  // namespace homo::host
