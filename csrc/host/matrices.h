// The two forms of a level's matrix, as the set-up reads them: elements, and assembled blocks.
//
// Each has these methods:
//   couplings(i, least, visit)     calls visit(j) for the nodes j whose coupling to node i is at
//                                  least that strong
//   prepare(P)                     is called once before `combine`
//   combine(R, row, fine, coarse)  adds a row of R K to `fine`, or instead, for any part of K, that
//                                  of R K P to `coarse`
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <memory>
#include <numeric>

#include "nested.h"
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
      for (int m = 0; m < kSize * kSize; ++m)
        strength = larger(strength, std::abs(this->block(e)[m]));
      if (strength >= least) visit(this->columns[e]);
    }
  }

  void prepare(const Sparse<T, 1>&) {}

  template <class Sum>
  void combine(const Sparse<T, 1>& weights, int64_t row, Sum& sum, Sum&) {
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
  std::shared_ptr<const Nested<T, kSize>> nested{};
  Slots elements{};
  std::vector<std::array<T, 8>> at_corners{};

  // A coupling's strength is the sum of the scales of the elements that join the two nodes.
  template <class Visit>
  TH_INLINE void couplings(int32_t i, T least, Visit visit) const {
    const int32_t* const around = mesh.around + 8 * int64_t(i);
    T scales[8], largest = 0;
    TH_UNROLL
    for (int k = 0; k < 8; ++k) {
      const T* const fields = mesh.scale + int64_t(larger(around[k], 0)) * mesh.fields;
      scales[k] = std::accumulate(fields + 1, fields + mesh.fields, fields[0]) * (around[k] >= 0);
      largest = larger(largest, scales[k]);
    }
    // The neighbour that is `moved` along some axes, in the directions `up`, as bits of a corner.
    const auto couple = [&](int moved, int up) TH_LAMBDA {
      T strength = 0;
      int shared = 0;
      TH_UNROLL
      for (int k = 0; k < 8; ++k) {
        if ((k & moved) != (moved & ~up)) continue;
        strength += scales[k];
        shared = around[k] >= 0 ? k : shared;
      }
      if (strength >= least && strength > 0)
        visit(mesh.corners[8 * int64_t(around[shared]) + (shared ^ moved)]);
    };
    TH_UNROLL
    for (int m = 0; m < 6; ++m) couple(1 << m / 2, m % 2 << m / 2);
    if (2 * largest < least) return;  // diagonal neighbours share at most two elements
    for (const int moved : {3, 5, 6, 7}) {
      for (int up = 0; up < 8; ++up) {
        if (!(up & ~moved)) couple(moved, up);
      }
    }
  }

  void prepare(const Sparse<T, 1>& prolongation) {
    nested = std::make_shared<Nested<T, kSize>>(mesh, matrices, prolongation);
  }

  // For the elements that are not nested, the weights at the corners are collected first.
  template <bool kValues>
  void combine(const Sparse<T, 1>& weights, int64_t row, RowSum<kSize, kValues>& sum,
               RowSum<kSize, kValues>& coarse) {
    elements.clear();
    const size_t most = elements.reserve(8 * int(weights.starts[row + 1] - weights.starts[row]));
    if (kValues && most > at_corners.size()) at_corners.resize(most);
    for (int64_t w = weights.starts[row]; w < weights.starts[row + 1]; ++w) {
      const int64_t i = weights.columns[w];
      nested->template add<kValues>(i, row, coarse);
      for (uint32_t left = nested->others(i); left; left &= left - 1) {
        const int k = __builtin_ctz(left), slot = elements.insert(mesh.around[8 * i + k]);
        if (kValues) at_corners[slot][k] = weights.values[w];
      }
    }
    sum.reserve(8 * elements.size());
    for (int slot = 0; slot < elements.size(); ++slot) {
      const int64_t e = elements.key(slot);
      auto at = kValues ? std::exchange(at_corners[slot], {}) : std::array<T, 8>{};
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
