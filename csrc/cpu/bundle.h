// The walk for small grids, whose rows are too short to fill a SIMD vector.
//
// A bundle is as many systems as a vector has lanes. Its fields are copied to scratch memory with
// one system in each lane, and otherwise in their usual order. Every pass then works on whole
// vectors, however small the grid is.
#pragma once

#include "../kernels/cycle.h"
#include "march.h"

namespace homo::cpu {

// Whether bundles are faster than rows for this operator. The answer does not depend on the number
// of threads, since the two walks round differently.
template <class T>
bool suits_bundles(const AnyOperator<T>& op);

// A pass without a coarse correction: Force or Product.
template <class T, class Pass>
void sweep_in_bundles(const AnyOperator<T>& op, const Pass& pass, double* sums);

template <class T>
void cycle_in_bundles(const std::vector<Level<T, AnyOperator<T>>>& levels);

}  // namespace homo::cpu
