// A block diagonal D that provably bounds an assembled matrix K, for Jacobi steps.
//
// Scale each node by any matrix S, so that a block of K becomes B = S_i K_ij S_j^T. For any t > 0,
//   2 x . B y  <=  x . (B B^T / t + t) x / 2  +  y . (B^T B / t + t) y / 2,
// so the sum of (B B^T / t + t) / 2 along a row is such a bound. It is tightest if S turns the
// diagonal block into the identity, and t is the root mean square of B's singular values.
#pragma once

#include "coarsen.h"

namespace homo::host {

template <int n>
struct Square {
  double at[n][n] = {};

  template <class T>
  TH_INLINE static Square of(const T* values) {
    Square out;
    for (int m = 0; m < n * n; ++m) out.at[m / n][m % n] = values[m];
    return out;
  }

  TH_INLINE Square transposed() const {
    Square out;
    for (int m = 0; m < n * n; ++m) out.at[m / n][m % n] = at[m % n][m / n];
    return out;
  }

  TH_INLINE Square operator*(const Square& other) const {
    Square out;
    TH_UNROLL
    for (int m = 0; m < n * n * n; ++m) {
      const int r = m / (n * n), k = m / n % n, c = m % n;
      out.at[r][c] += at[r][k] * other.at[k][c];
    }
    return out;
  }

  TH_INLINE void add(double factor, const Square& other, double on_diagonal = 0) {
    for (int m = 0; m < n * n; ++m) at[m / n][m % n] += factor * other.at[m / n][m % n];
    for (int r = 0; r < n; ++r) at[r][r] += on_diagonal;
  }

  TH_INLINE double trace() const {
    double sum = 0;
    for (int r = 0; r < n; ++r) sum += at[r][r];
    return sum;
  }

  // The inverse of the Cholesky factor; zero unless this is positive definite.
  Square inverse_root() const {
    Square rest = *this, out;
    out.add(0, out, 1);
    for (int p = 0; p < n; ++p) {
      if (!(rest.at[p][p] > 0)) return {};
      const double root = 1 / std::sqrt(rest.at[p][p]);
      for (int c = 0; c < n; ++c) rest.at[p][c] *= root, out.at[p][c] *= root;
      for (int r = p + 1; r < n; ++r) {
        const double factor = rest.at[p][r];
        for (int c = 0; c < n; ++c)
          rest.at[r][c] -= factor * rest.at[p][c], out.at[r][c] -= factor * out.at[p][c];
      }
    }
    return out;
  }
};

// Sets each diagonal block to minus the sum of the others in its row, so that rounding gives a
// translation no stiffness. Then sets `stiffness` to its largest entry, and `inverse` to that of D.
// On a mirror plane S and D are diagonal, so that D also serves when some components are held.
template <class T, int n>
void bound(int64_t rows, const Sparse<T, n>& matrix, T* blocks, const uint8_t* planes, T* inverse,
           T* stiffness) {
  std::vector<Square<n>> scalings(rows);
  for_runs(rows, [&](int64_t first, int64_t end) {
    for (int64_t i = first; i < end; ++i) {
      Square<n> others, own;
      int64_t diagonal = -1;
      for (int64_t e = matrix.starts[i]; e < matrix.starts[i + 1]; ++e) {
        matrix.columns[e] == i ? void(diagonal = e)
                               : others.add(-0.5, Square<n>::of(matrix.block(e)));
      }
      own = others.transposed();
      own.add(1, others);
      stiffness[i] = 0;
      for (int m = 0; m < n * n && diagonal >= 0; ++m) {
        const T value = blocks[diagonal * n * n + m] = T(own.at[m / n][m % n]);
        stiffness[i] = larger(stiffness[i], std::abs(value));
        if (planes[i] && m / n != m % n) own.at[m / n][m % n] = 0;
      }
      own.add(0, own, 1e-6 * own.trace());
      scalings[i] = own.inverse_root();
    }
  });
  for_runs(rows, [&](int64_t first, int64_t end) {
    for (int64_t i = first; i < end; ++i) {
      Square<n> sum;
      for (int64_t e = matrix.starts[i]; e < matrix.starts[i + 1]; ++e) {
        const Square<n> b =
            scalings[i] * Square<n>::of(matrix.block(e)) * scalings[matrix.columns[e]].transposed();
        const Square<n> squared = b * b.transposed();
        if (const double t = std::sqrt(squared.trace() / n); t > 0)
          sum.add(0.5 / t, squared, 0.5 * t);
      }
      for (int m = 0; planes[i] && m < n * n; ++m) {
        if (m / n != m % n)
          sum.at[m / n][m / n] += std::abs(std::exchange(sum.at[m / n][m % n], 0));
      }
      const Square<n> root = sum.inverse_root() * scalings[i], result = root.transposed() * root;
      const bool in_void = !(stiffness[i] > kVoid<T>);
      for (int m = 0; m < n * n; ++m)
        inverse[i * n * n + m] = in_void ? T(0) : T(result.at[m / n][m % n]);
    }
  });
}

}  // namespace homo::host
