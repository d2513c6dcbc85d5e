// As much of CUDA as the kernels use, so that a host compiler can build the .cu files unchanged.
// scheduler.cpp runs them.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __host__
#define __device__
#define __shared__
#define __forceinline__ inline

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};

extern dim3 threadIdx, blockIdx, blockDim, gridDim;

#define __launch_bounds__(...)

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
using cudaStream_t = struct CUstream_st*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration argument"; }

namespace emulation {

cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread);
void barrier(int line);
// What the lane `offset` away passed at the same call; a lane with no such neighbour gets its own.
uint64_t exchange(unsigned mask, uint64_t bits, int offset, int line);

template <class T>
T shuffle(unsigned mask, T value, int offset, int line) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = exchange(mask, bits, offset, line);
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

}  // namespace emulation

#define __syncthreads() ::emulation::barrier(__LINE__)
#define __shfl_down_sync(mask, value, offset) ::emulation::shuffle(mask, value, offset, __LINE__)

template <class... Params, class... Args>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Params...),
                               Args&&... args) {
  static_assert((sizeof(Params) + ... + 0) <= 4096, "a kernel's parameters may take 4 KB on sm_60");
  static_assert((std::is_trivially_copyable_v<Params> && ...), "parameters are copied as bytes");
  return emulation::launch(*config, [&] { kernel(args...); });
}
