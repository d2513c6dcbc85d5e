// Macros and small functions that let the headers in this folder compile for both CPU and GPU.
//
// The functions in this folder are written for a value type V, which is a SIMD vector of voxels
// along z on the CPU, and one scalar on a GPU. They access memory through a `Lanes` object with
// `load` and `store`, which each device supplies.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define TH_INLINE __host__ __device__ __forceinline__
#define TH_LAMBDA
#define TH_COLD __host__ __device__ __forceinline__
#else
#define TH_INLINE inline __attribute__((always_inline))
#define TH_LAMBDA __attribute__((always_inline))
#define TH_COLD __attribute__((noinline, cold, const))
#endif

// Small arrays stay in registers only if every loop over them is unrolled.
#if defined(__CUDA_ARCH__) || defined(__clang__)
#define TH_UNROLL _Pragma("unroll")
#elif defined(__CUDACC__)
#define TH_UNROLL
#else
#define TH_UNROLL _Pragma("GCC unroll 32")
#endif

// For loops with a long body, which would take a minute to compile if they were unrolled.
#if defined(__CUDA_ARCH__) || defined(__clang__)
#define TH_NO_UNROLL _Pragma("unroll 1")
#elif defined(__CUDACC__)
#define TH_NO_UNROLL
#else
#define TH_NO_UNROLL _Pragma("GCC unroll 1")
#endif

namespace homo {

template <class V>
TH_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
TH_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class I>
TH_INLINE constexpr I ceil_div(I a, I b) {
  return (a + b - 1) / b;
}

}  // namespace homo
