// What a sparse factorization would cost, and solving with one. SuperLU does the factorization.
#pragma once

#include "../cpu/threads.h"
#include "../kernels/packed/rows.h"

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

// Overwrites the packed vector x with the solution of L D L^T y = x. `upper` is L^T, whose diagonal
// is 1, and `inverse` is that of D. SuperLU's own solve takes one system at a time.
template <class T, int n>
void substitute(int64_t nodes, int systems, const packed::Sparse<T, n>& upper, const T* inverse,
                T* x) {
  using V = cpu::Vec<T>;
  constexpr int kWidth = cpu::kWidth<T>;
  cpu::run_tasks(ceil_div(systems, kWidth), upper.starts[nodes], [&](int64_t task) {
    const cpu::Part<T> lanes{smaller(kWidth, systems - int(task) * kWidth)};
    const auto [starts, columns, values, entries] = upper;
    cpu::Scratch scratch;
    V* const y = scratch.zeros<V>(n * nodes);
    for (int64_t m = 0; m < n * nodes; ++m) y[m] = lanes.load(x + m * systems + task * kWidth);
    // A row starts with its diagonal block, which couples the components of one node.
    for (int64_t j = 0; j < nodes; ++j) {
      V known[n];
      for (int c = 0; c < n; ++c) {
        known[c] = y[n * j + c];
        for (int d = 0; d < c; ++d) known[c] -= values[(starts[j] * n + d) * n + c] * known[d];
        y[n * j + c] = inverse[n * j + c] * known[c];
      }
      for (int64_t e = starts[j] + 1, end = starts[j + 1]; e < end; ++e) {
        V* const to = y + n * int64_t(columns[e]);
        TH_UNROLL
        for (int c = 0; c < n; ++c) {
          V value = to[c];
          TH_UNROLL
          for (int d = 0; d < n; ++d) value -= values[(e * n + d) * n + c] * known[d];
          to[c] = value;
        }
      }
    }
    for (int64_t j = nodes - 1; j >= 0; --j) {
      V terms[n][n] = {};  // separate sums do not wait for each other
      for (int64_t e = starts[j] + 1, end = starts[j + 1]; e < end; ++e) {
        TH_UNROLL
        for (int m = 0; m < n * n; ++m) {
          terms[m / n][m % n] += values[e * n * n + m] * y[n * int64_t(columns[e]) + m % n];
        }
      }
      for (int c = n - 1; c >= 0; --c) {
        for (int d = 0; d < n; ++d) {
          y[n * j + c] -=
              terms[c][d] + (d > c ? values[(starts[j] * n + c) * n + d] * y[n * j + d] : V{});
        }
      }
    }
    for (int64_t m = 0; m < n * nodes; ++m) lanes.store(x + m * systems + task * kWidth, y[m]);
  });
}

}  // namespace homo::host
