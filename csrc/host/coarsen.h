// Cutting hat functions into their connected pieces, and the coarse matrix R K P.
#pragma once

#include <numeric>

#include "matrices.h"
#include "runs.h"

namespace homo::host {

// Sets `pieces[entry]` to the piece of each hat that each of its nodes belongs to, counting from 0
// in each hat, and `counts[hat]` to the number of pieces.
//
// The stiffest node without a piece is a seed. It floods the other such nodes along couplings of at
// least `share` times its own stiffness. If the flood meets earlier pieces it joins the first of
// them, and otherwise it is a new piece. So soft material joins a stiff member beside it, but never
// ties two members together.
template <class T, class Matrix>
void cut(const Matrix& matrix, const T* stiffness, T share, int64_t hats, const int64_t* starts,
         const int32_t* columns, int32_t* pieces, int32_t* counts) {
  constexpr int32_t kFree = -1, kFlooded = INT32_MAX;
  for_runs(hats, [&](int64_t first, int64_t end) {
    Slots slots;
    std::vector<int> flood;
    for (int64_t hat = first; hat < end; ++hat) {
      const int32_t* const nodes = columns + starts[hat];
      int32_t* const piece = pieces + starts[hat];
      const int size = int(starts[hat + 1] - starts[hat]);
      slots.clear();
      slots.reserve(size);
      for (int n = 0; n < size; ++n) piece[slots.insert(nodes[n])] = kFree;
      int count = 0;
      for (int left = size; left > 0; left -= int(flood.size())) {
        int seed = -1;
        for (int n = 0; n < size; ++n) {
          if (piece[n] == kFree && (seed < 0 || stiffness[nodes[n]] > stiffness[nodes[seed]]))
            seed = n;
        }
        const T least = share * stiffness[nodes[seed]];
        int32_t joined = count;
        flood.assign(1, seed);
        piece[seed] = kFlooded;
        for (size_t next = 0; next < flood.size() && (joined > 0 || int(flood.size()) < left);
             ++next) {
          matrix.couplings(nodes[flood[next]], least, [&](int32_t j) TH_LAMBDA {
            const int n = slots.find(j);
            if (n < 0) return;
            if (piece[n] == kFree) {
              piece[n] = kFlooded;
              flood.push_back(n);
            }
            joined = smaller(joined, piece[n]);
          });
        }
        for (const int n : flood) piece[n] = joined;
        count += joined == count;
      }
      counts[hat] = count;
    }
  });
}

// The rows of R K P, each sorted by column. With kValues it fills `columns` and `blocks`. Without,
// it sets `starts`.
template <bool kValues, class T, int kSize, class Matrix>
void galerkin(Matrix shared, int64_t rows, const Sparse<T, 1>& restriction,
              const Sparse<T, 1>& prolongation, int64_t* starts, int32_t* columns, T* blocks) {
  shared.prepare(prolongation);
  for_runs(rows, [&](int64_t first, int64_t end) {
    Matrix matrix = shared;
    RowSum<kSize, kValues> fine, coarse;
    std::vector<int64_t> order;  // of column and slot
    for (int64_t row = first; row < end; ++row) {
      fine.clear();
      coarse.clear();
      matrix.combine(restriction, row, fine, coarse);
      for (int slot = 0; slot < fine.columns.size(); ++slot) {
        const int32_t j = fine.columns.key(slot);
        const auto block = kValues ? fine.blocks[slot] : typename RowSum<kSize, kValues>::Block{};
        coarse.reserve(int(prolongation.starts[j + 1] - prolongation.starts[j]));
        for (int64_t w = prolongation.starts[j]; w < prolongation.starts[j + 1]; ++w) {
          coarse.add(prolongation.columns[w], prolongation.values[w], block.data());
        }
      }
      const int size = coarse.columns.size();
      if (!kValues) {
        starts[row + 1] = size;
        continue;
      }
      order.resize(size);
      for (int slot = 0; slot < size; ++slot)
        order[slot] = int64_t(coarse.columns.key(slot)) << 32 | slot;
      std::sort(order.begin(), order.end());
      for (int n = 0; n < size; ++n) {
        const int64_t entry = starts[row] + n;
        columns[entry] = int32_t(order[n] >> 32);
        std::ranges::copy(coarse.blocks[int32_t(order[n])], blocks + entry * kSize * kSize);
      }
    }
  });
  if (kValues) return;
  starts[0] = 0;
  std::partial_sum(starts, starts + rows + 1, starts);
}

}  // namespace homo::host
