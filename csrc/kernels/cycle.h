// The V-cycle of Jacobi steps, written once for every way to walk a grid.
//
// A walk has the methods `sweep`, `restrict_residual` and `prolong` of a Device. The large levels
// use the Device itself. For the small ones, each device has a walk that needs no launches or tasks
// between the passes.
#pragma once

#include "passes.h"
#include "smooth.h"
#include "transfer.h"

namespace homo {

constexpr int kMaxDegree = 8;

// `Op` is an Operator, or what a walk uses in its place.
template <class T, class Op>
struct Level {
  Op op;
  const T* inverse_diagonal;
  Field<T> b, x, spare;  // the right-hand side, the result, and room for a step or a residual
  double* sums;          // receives b . x, or is null
  int degree;            // Jacobi steps before and after the coarse correction: 0, or 2 and more
  T weights[kMaxDegree][3];

  // The passes write to x and spare in turn, so that the last one writes to x. These are where the
  // steps before the coarse correction end, and the other one.
  TH_INLINE Field<T> smoothed() const { return degree % 2 ? spare : x; }
  TH_INLINE Field<T> free() const { return degree % 2 ? x : spare; }
};

// Jacobi steps from `from` (or zero) plus the correction. They write to `to` and `from` in turn.
template <class T, class Op, class Walk>
TH_INLINE void jacobi(const Walk& walk, const Level<T, Op>& level, Field<T> from, Field<T> to,
                      bool from_zero, Coarse<const T> correction, double* sums) {
  Smooth<T> pass{level.inverse_diagonal, level.b.read_only()};
  TH_NO_UNROLL
  for (int step = from_zero; step < level.degree; ++step) {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      pass.first[c] = level.weights[0][c];
      pass.weight[c] = level.weights[step][c];
    }
    pass.x = from_zero && step == 1 ? Field<const T>{} : from.read_only();
    pass.out = to;
    walk.sweep(level.op, pass, correction, step + 1 == level.degree ? sums : nullptr);
    correction = {};
    to = from;
    from = pass.out;
  }
}

// The way down, over the first `stop` of `count` levels: smooth, and restrict the residual.
template <class T, class Op, class Walk>
TH_INLINE void descend(const Walk& walk, const Level<T, Op>* levels, int count, int stop) {
  TH_NO_UNROLL
  for (int depth = 0; depth < stop; ++depth) {
    const Level<T, Op>& level = levels[depth];
    jacobi(walk, level, level.spare, level.x, true, {}, nullptr);
    if (depth + 1 == count) return;
    const Field<const T> x = level.degree ? level.smoothed().read_only() : Field<const T>{};
    const Level<T, Op>& next = levels[depth + 1];
    walk.restrict_residual(level.op, Residual<T>{{x, level.free()}, level.b.read_only()},
                           Coarse<T>{next.op.grid, next.b});
  }
}

// The way back up over the same levels: add the coarse correction, and smooth.
template <class T, class Op, class Walk>
TH_INLINE void ascend(const Walk& walk, const Level<T, Op>* levels, int count, int stop) {
  TH_NO_UNROLL
  for (int depth = stop - 1; depth >= 0; --depth) {
    const Level<T, Op>& level = levels[depth];
    Coarse<const T> coarse{};
    if (depth + 1 < count) coarse = {levels[depth + 1].op.grid, levels[depth + 1].x.read_only()};
    if (level.degree) {
      jacobi(walk, level, level.smoothed(), level.free(), false, coarse, level.sums);
    } else {
      walk.prolong(Prolongation<T>{level.op.grid, level.op.systems, coarse, level.x});
    }
  }
}

}  // namespace homo
