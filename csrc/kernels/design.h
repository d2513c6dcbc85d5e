// The filter and OC's search for its multiplier, which are slow on the CPU as plain torch ops.
#pragma once

#include "grid.h"

namespace homo {

// The filter: out[i] = sum over d of taps[d] field[i + d - reach]. Beyond the grid, the field
// continues as its periodic or mirror image.
template <class T>
struct Correlation {
  Grid grid;
  int64_t cells;
  const T* field;  // [cell, x, y, z]
  const T* taps;   // [2 reach + 1] along each axis
  int reach[3];
  T* out;

  TH_INLINE T tap(int dx, int dy, int dz) const {
    const int ny = 2 * reach[1] + 1, nz = 2 * reach[2] + 1;
    return taps[(int64_t(dx + reach[0]) * ny + dy + reach[1]) * nz + dz + reach[2]];
  }
};

constexpr int kTrials = 16;

// The volume after an OC update, for kTrials values of the multiplier in one pass: the sum over the
// voxels of clamp(multiplier * gain, low, high).
template <class T>
struct TrialVolumes {
  int64_t cells, voxels;
  const T *gain, *low, *high;  // [cell, voxel]
  const double* multipliers;   // [cell, kTrials]
  double* out;                 // [cell, kTrials]

  template <class Lanes, class V>
  TH_INLINE void add(Lanes lanes, int64_t i, const T (&multiplier)[kTrials],
                     V (&sum)[kTrials]) const {
    const V g = lanes.load(gain + i), lo = lanes.load(low + i), hi = lanes.load(high + i);
    TH_UNROLL
    for (int t = 0; t < kTrials; ++t) sum[t] += smaller(larger(multiplier[t] * g, lo), hi);
  }
};

}  // namespace homo
