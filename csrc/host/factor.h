// What a sparse factorization would cost, and solving with one. SuperLU does the factorization.
#pragma once

#include "../cpu/threads.h"

namespace homo::host {

// Sets `counts` to the number of entries below the diagonal in each column of the Cholesky factor
// of a symmetric pattern. It stops early, once their sum is above `most`.
//
// Row i of the factor has the columns on the paths from its own entries up the elimination tree.
inline void count_fill(int64_t rows, const int64_t* starts, const int32_t* columns, int64_t most,
                       int32_t* counts) {
  std::vector<int32_t> parent(rows, -1), last_row(rows, -1);
  std::fill_n(counts, rows, 0);
  int64_t total = 0;
  for (int32_t i = 0; i < rows && total <= most; ++i) {
    for (int64_t e = starts[i]; e < starts[i + 1]; ++e) {
      for (int32_t j = columns[e]; j < i && last_row[j] != i; j = parent[j]) {
        last_row[j] = i;
        ++counts[j], ++total;
        if (parent[j] < 0) parent[j] = i;
      }
    }
  }
}

// Overwrites x, [row, system], with the solution of L D L^T y = x. L has a unit diagonal, and is
// stored by columns. `inverse` is that of D. SuperLU's own solve takes one system at a time.
inline void substitute(int64_t size, int systems, const int64_t* starts, const int32_t* rows,
                       const double* values, const double* inverse, double* x) {
  using V = cpu::Vec<double>;
  constexpr int kWidth = cpu::kWidth<double>;
  cpu::run_tasks(ceil_div(systems, kWidth), starts[size] / 16, [&](int64_t task) {
    const cpu::Part<double> lanes{smaller(kWidth, systems - int(task) * kWidth)};
    cpu::Scratch scratch;
    V* const y = scratch.zeros<V>(size);
    for (int64_t j = 0; j < size; ++j) y[j] = lanes.load(x + j * systems + task * kWidth);
    for (int64_t j = 0; j < size; ++j) {
      const V known = y[j];
      for (int64_t e = starts[j], end = starts[j + 1]; e < end; ++e) y[rows[e]] -= values[e] * known;
      y[j] = inverse[j] * known;
    }
    for (int64_t j = size - 1; j >= 0; --j) {
      V sums[4] = {std::exchange(y[j], V{})};  // separate sums do not wait for each other
      int64_t e = starts[j];
      for (; e + 4 <= starts[j + 1]; e += 4) {
        TH_UNROLL
        for (int k = 0; k < 4; ++k) sums[k] -= values[e + k] * y[rows[e + k]];
      }
      for (; e < starts[j + 1]; ++e) sums[0] -= values[e] * y[rows[e]];
      y[j] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    for (int64_t j = 0; j < size; ++j) lanes.store(x + j * systems + task * kWidth, y[j]);
  });
}

}  // namespace homo::host
