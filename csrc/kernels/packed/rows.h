// Packed vectors, and the work that is done on them node by node.
//
// A packed vector is [node, component, system], on the nodes of the solid alone. A node has three
// components in elasticity and one in conduction. The value type V runs along the systems, so one
// walk over the irregular mesh serves all load cases.
//
// A *row job* has a method `run(lanes, row, system, sums)`. It does one row for the systems from
// `system` on, and adds to the `sums` of each. A device calls it through `Device::for_rows`.
#pragma once

#include "../common.h"

namespace homo::packed {

constexpr int kMaxSystems = 8;
// A job has up to this many sums for each system.
constexpr int kMaxSums = 2;

// `rows` rows of `systems` systems. `sums` is [system, width], or null. `work` is a row's cost, in
// voxels of a pass over a whole grid.
struct Rows {
  int64_t rows;
  int systems;
  double* sums = nullptr;
  int width = 1, work = 1;
};

// Where the values of a packed vector with kSize components are.
template <int kSize>
struct Layout {
  int systems;

  TH_INLINE int64_t at(int64_t node, int c, int system) const {
    return (node * kSize + c) * systems + system;
  }
};

// The mirror planes of a reduced cell.
template <class T, int kSize>
struct Mirrors {
  const uint8_t* planes;  // [node]: bit a is set if the node lies on a mirror normal to axis a
  const T* parity;        // [axis, component, system]: the sign that such a mirror gives
  Layout<kSize> layout;

  // Zeroes the components that are odd under a mirror through this node.
  template <class Lanes, class V>
  TH_INLINE void hold(Lanes lanes, int64_t node, int system, V (&values)[kSize]) const {
    if (!planes[node]) return;
    for (int a = 0; a < 3; ++a) {
      if (!(planes[node] >> a & 1)) continue;
      TH_UNROLL
      for (int c = 0; c < kSize; ++c) {
        values[c] *= T(0.5) + T(0.5) * lanes.load(parity + layout.at(a, c, system));
      }
    }
  }
};

// What a pass makes of K x at a node. An absent x counts as zero.
//   without b:        out = K x,                              with the sum x . out
//   with b:           out = b - K x,                          with the sum b . out
//   with `inverse`:   out = x + weight inverse (b - K x),     with the sum b . out
// `inverse` has a block for each node if kBlocks, and else one number.
template <class T, int kSize, bool kBlocks>
struct Relax {
  static constexpr bool kStrained = false;
  const T *x, *b, *inverse;
  T* out;
  T weight[kSize];
  Mirrors<T, kSize> mirrors;

  // `start` is x and y is K x. Both are overwritten. Returns the node's term of the sum.
  template <class Lanes, class V>
  TH_INLINE V finish(Lanes lanes, int64_t node, int system, V (&start)[kSize],
                     V (&y)[kSize]) const {
    const Layout<kSize> layout = mirrors.layout;
    V against[kSize], sum{};
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) {
      against[c] = b ? lanes.load(b + layout.at(node, c, system)) : start[c];
      if (b) y[c] = against[c] - y[c];
    }
    mirrors.hold(lanes, node, system, y);
    if (inverse) {
      TH_UNROLL
      for (int c = 0; c < kSize; ++c) {
        V step{};
        if constexpr (kBlocks) {
          TH_UNROLL
          for (int d = 0; d < kSize; ++d) step += inverse[(node * kSize + c) * kSize + d] * y[d];
        } else {
          step = inverse[node] * y[c];
        }
        start[c] += weight[c] * step;
      }
    }
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) {
      const V value = inverse ? start[c] : y[c];
      lanes.store(out + layout.at(node, c, system), value);
      sum += against[c] * value;
    }
    return sum;
  }
};

// Finishes a pass at a node, for a caller that has not read x there.
template <class Pass, class Lanes, class V, int kSize>
TH_INLINE V finish(const Pass& pass, Lanes lanes, int64_t node, int system, V (&y)[kSize]) {
  V x[kSize];
  TH_UNROLL
  for (int c = 0; c < kSize; ++c)
    x[c] = pass.x ? lanes.load(pass.x + pass.mirrors.layout.at(node, c, system)) : V{};
  return pass.finish(lanes, node, system, x, y);
}

// A row job: a pass whose x is absent, and which therefore needs no matrix.
template <class Pass, int kSize>
struct FromZero {
  Pass pass;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t row, int system, V (&sums)[kMaxSums]) const {
    V y[kSize] = {};
    sums[0] += finish(pass, lanes, row, system, y);
  }
};

// A sparse matrix by rows, whose entries are blocks of kSize x kSize values.
template <class T, int kSize>
struct Sparse {
  const int64_t* starts;   // [row + 1]
  const int32_t* columns;  // [entry]
  const T* values;         // [entry, kSize, kSize]
  int64_t entries;

  TH_INLINE const T* block(int64_t entry) const { return values + entry * kSize * kSize; }

  // Asks a CPU for what a later entry will read: its values, and its column's part of x.
  template <class Value>
  TH_INLINE void look_ahead(int64_t entry, const Value* x, int values_per_node) const {
#ifndef __CUDA_ARCH__
    const int64_t later = smaller(entry + 48, entries - 1);
    __builtin_prefetch(x + (int64_t(columns[later]) + 1) * values_per_node - 1);
    if (kSize > 1) __builtin_prefetch(block(later));
#endif
  }
};

// A row job: a pass with an assembled matrix.
template <class T, int kSize>
struct BlockPass {
  Sparse<T, kSize> matrix;
  Relax<T, kSize, true> pass;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t row, int system, V (&sums)[kMaxSums]) const {
    V terms[kSize][kSize] = {}, y[kSize] = {};  // separate sums do not wait for each other
    for (int64_t e = matrix.starts[row], end = matrix.starts[row + 1]; e < end; ++e) {
      matrix.look_ahead(e, pass.x, kSize * pass.mirrors.layout.systems);
      TH_UNROLL
      for (int d = 0; d < kSize; ++d) {
        const V x = lanes.load(pass.x + pass.mirrors.layout.at(matrix.columns[e], d, system));
        TH_UNROLL
        for (int c = 0; c < kSize; ++c) terms[c][d] += matrix.block(e)[c * kSize + d] * x;
      }
    }
    TH_UNROLL
    for (int m = 0; m < kSize * kSize; ++m) y[m / kSize] += terms[m / kSize][m % kSize];
    sums[0] += finish(pass, lanes, row, system, y);
  }
};

// A row job: out = W x, or out += W x, where W treats all components alike.
template <class T, int kSize>
struct Transfer {
  Sparse<T, 1> weights;
  const T* x;
  T* out;
  bool add;
  Mirrors<T, kSize> mirrors;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t row, int system, V (&)[kMaxSums]) const {
    const Layout<kSize> layout = mirrors.layout;
    V y[kSize];
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) y[c] = add ? lanes.load(out + layout.at(row, c, system)) : V{};
    for (int64_t e = weights.starts[row], end = weights.starts[row + 1]; e < end; ++e) {
      weights.look_ahead(e, x, kSize * layout.systems);
      TH_UNROLL
      for (int c = 0; c < kSize; ++c) {
        y[c] += weights.values[e] * lanes.load(x + layout.at(weights.columns[e], c, system));
      }
    }
    mirrors.hold(lanes, row, system, y);
    TH_UNROLL
    for (int c = 0; c < kSize; ++c) lanes.store(out + layout.at(row, c, system), y[c]);
  }
};

// A row job: u += alpha p and r -= alpha q, with the sum r . r. A row is one component of a node.
template <class T>
struct Advance {
  T *u, *r;
  const T *p, *q, *alpha;
  int systems;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t row, int system, V (&sums)[kMaxSums]) const {
    const int64_t at = row * systems + system;
    const V step = lanes.load(alpha + system);
    const V residual = lanes.load(r + at) - step * lanes.load(q + at);
    lanes.store(u + at, lanes.load(u + at) + step * lanes.load(p + at));
    lanes.store(r + at, residual);
    sums[0] += residual * residual;
  }
};

// A row job: p = z + beta p. A row is one component of a node.
template <class T>
struct Redirect {
  T* p;
  const T *z, *beta;
  int systems;

  template <class Lanes, class V>
  TH_INLINE void run(Lanes lanes, int64_t row, int system, V (&)[kMaxSums]) const {
    const int64_t at = row * systems + system;
    lanes.store(p + at, lanes.load(z + at) + lanes.load(beta + system) * lanes.load(p + at));
  }
};

}  // namespace homo::packed
