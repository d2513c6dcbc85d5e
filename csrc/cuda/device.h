// The CUDA device: checked launches on one stream, and sums that need no atomics.
#pragma once

#include <cuda_runtime.h>

#include <climits>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "../device.h"

namespace homo::cuda {

constexpr int kWarp = 32;

class Device {
 public:
  TH_DEVICE_METHODS

  // Launch grids are one-dimensional, since only their x dimension may exceed 65535 blocks.
  template <class... Params, class... Args>
  void launch(void (*kernel)(Params...), int64_t blocks, dim3 threads, size_t shared_bytes,
              const Args&... args) const {
    if (blocks == 0) return;
    if (blocks > INT_MAX) fail("too many blocks; split the batch");
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(blocks));
    config.blockDim = threads;
    config.dynamicSmemBytes = shared_bytes;
    config.stream = stream_;
    const cudaError_t status = cudaLaunchKernelEx(&config, kernel, args...);
    if (status != cudaSuccess) fail(cudaGetErrorString(status));
  }

  // Calls run(partials), which must launch a kernel that fills partials[group, part, width]. Then
  // adds up the parts into out[group, width], in a fixed order. If out is null, so is partials.
  template <class Run>
  void reduce(int64_t groups, int64_t parts, int width, double* out, Run run) const {
    if (!out) return run(nullptr);
    double* const partials = scratch(groups * parts * width);
    run(partials);
    add_parts(partials, groups, parts, width, out);
  }

 protected:
  ~Device() = default;

  // Device memory that is valid for the kernels of this op, until the next call.
  virtual double* scratch(int64_t count) const = 0;

  cudaStream_t stream_;

 private:
  void add_parts(const double* partials, int64_t groups, int64_t parts, int width,
                 double* out) const;

  [[noreturn]] static void fail(const char* cause) {
    throw std::runtime_error(std::string("torch_homo: a CUDA launch failed: ") + cause);
  }
};

}  // namespace homo::cuda
