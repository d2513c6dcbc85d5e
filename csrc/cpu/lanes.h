// The systems of one bundle (see bundle.h), and the copying of their fields to and from its lanes.
#pragma once

#include "../kernels/grid.h"
#include "threads.h"

namespace homo::cpu {

template <class T>
TH_INLINE void transpose(Vec<T> (&rows)[kWidth<T>]) {
  constexpr int W = kWidth<T>;
  TH_UNROLL
  for (int round = 1; round < W; round *= 2) {
    Vec<T> next[W];
    TH_UNROLL
    for (int r = 0; r < W / 2; ++r) {
      next[2 * r] = interleave<T, 0>(rows[r], rows[r + W / 2]);
      next[2 * r + 1] = interleave<T, 1>(rows[r], rows[r + W / 2]);
    }
    TH_UNROLL
    for (int r = 0; r < W; ++r) rows[r] = next[r];
  }
}

template <class T>
class Bundle {
 public:
  using V = Vec<T>;
  static constexpr int W = kWidth<T>;

  // `members` lists 1 to W systems. Any lanes that are left repeat the last one.
  Bundle(const Systems& systems, const int64_t* members, int count)
      : cases_(systems.cases), count_(count) {
    for (int l = 0; l < W; ++l) {
      members_[l] = members[smaller(l, count - 1)];
      const int load_case = systems.load_case(int(members_[l] % cases_));
      load_cases[l] = load_case;
      for (int t = 0; t < 9; ++t)
        even[t / 3][t % 3][l] = !(odd_components(load_case, t / 3) >> t % 3 & 1);
    }
  }

  Vec<Integer<T>> load_cases;
  V even[3][3];  // [axis, component]: 0 where the mirror normal to the axis negates it, else 1

  // Room for `length` values of each system.
  static T* allocate(int64_t length, Scratch& scratch) {
    return scratch.unset<T>((length + W) * W);
  }

  T* gather(Field<const T> field, int64_t length, Scratch& scratch) const {
    T* const lanes = allocate(length, scratch);
    const T* from[W];
    for (int l = 0; l < W; ++l) from[l] = field.of(members_[l] / cases_, members_[l] % cases_);
    for_row<T>(int(length), [&](auto part, int k) TH_LAMBDA {
      V square[W];
      TH_UNROLL
      for (int l = 0; l < W; ++l) {
        square[l] = part.load(from[l] + k);
        __builtin_prefetch(from[l] + k + kAhead);
      }
      transpose<T>(square);
      TH_UNROLL
      for (int l = 0; l < W; ++l) store(lanes + (k + l) * W, square[l]);
    });
    return lanes;
  }

  // The same for an array that has `length` values for each cell.
  T* gather(const T* of_cells, int64_t length, Scratch& scratch) const {
    return gather(Field<const T>{of_cells, length, 0}, length, scratch);
  }

  void scatter(const T* lanes, Field<T> field, int64_t length) const {
    T* to[W];
    for (int l = 0; l < W; ++l) to[l] = field.of(members_[l] / cases_, members_[l] % cases_);
    for_row<T>(int(length), [&](auto part, int k) TH_LAMBDA {
      V square[W];
      TH_UNROLL
      for (int l = 0; l < W; ++l) square[l] = load(lanes + (k + l) * W);
      transpose<T>(square);
      TH_UNROLL
      for (int l = 0; l < W; ++l) {
        part.store(to[l] + k, square[l]);
        __builtin_prefetch(to[l] + k + kAhead, 1);
      }
    });
  }

  // A long sum for each system.
  struct Sums {
    double lanes[W] = {};

    TH_INLINE void add(V terms) {
      for (int l = 0; l < W; ++l) lanes[l] += terms[l];
    }
  };

  // Writes each system's sum to out[system * stride].
  void write(const Sums& sums, double* out, int stride) const {
    for (int l = 0; l < count_; ++l) out[members_[l] * stride] = sums.lanes[l];
  }

 private:
  // The hardware does not prefetch this many streams, so each asks for the values this far ahead.
  static constexpr int kAhead = 256 / sizeof(T);

  int64_t members_[W];
  int cases_, count_;
};

}  // namespace homo::cpu
