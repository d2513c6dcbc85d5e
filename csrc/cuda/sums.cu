// The second stage of every sum on a GPU: adding up the blocks' partial sums.
#include "threads.cuh"

namespace homo::cuda {
namespace {

// Each block computes one entry of `out`.
__global__ void __launch_bounds__(kBlock)
    add_parts_kernel(const double* partials, const int64_t parts, const int width, double* out) {
  const double* const first = partials + blockIdx.x / width * parts * width + blockIdx.x % width;
  double sums[1] = {};
  for (int64_t part = threadIdx.y * kWarp + threadIdx.x; part < parts; part += blockDim.y * kWarp) {
    sums[0] += first[part * width];
  }
  shared<BlockSums<1>>().write<1>(sums, out + blockIdx.x);
}

}  // namespace

void Device::add_parts(const double* partials, int64_t groups, int64_t parts, int width,
                       double* out) const {
  launch(add_parts_kernel, groups * width, parts > kBlock ? kThreads : dim3(kWarp),
         sizeof(BlockSums<1>), partials, parts, width, out);
}

}  // namespace homo::cuda
