// What the CUDA kernels share: a thread's access to memory, reductions, and a kernel with one
// thread per point.
#pragma once

#include "device.h"

// Lets a kernel index a parameter where it is. Otherwise each thread would first copy it.
#if defined(__CUDACC__) && (!defined(__CUDA_ARCH__) || __CUDA_ARCH__ >= 700)
#define TH_IN_PLACE __grid_constant__
#else
#define TH_IN_PLACE
#endif

namespace homo::cuda {

constexpr unsigned kAllLanes = 0xffffffffu;
constexpr int kBlock = 256;

__device__ __forceinline__ int thread_in_block() { return threadIdx.y * kWarp + threadIdx.x; }

// What a block does for a system that does not run: its `width` sums, if wanted, are 0.
__device__ __forceinline__ void skip(double* sums, int width) {
  if (sums && thread_in_block() < width) sums[int64_t(blockIdx.x) * width + thread_in_block()] = 0;
}

template <class T>
struct OneLane {
  using Value = T;
  TH_INLINE T load(const T* p) const { return *p; }
  TH_INLINE void store(T* p, T value) const { *p = value; }
};

// The constants of the element whose first field is at `at`.
template <class T, class Law>
__device__ __forceinline__ void read_constants(const Medium<T, Law>& medium, const T* at,
                                               int64_t field_stride,
                                               T (&constants)[Law::kConstants]) {
  medium.set(*at, constants);
  for (int f = 1; f < medium.fields(); ++f) medium.add(f, at[f * field_stride], constants);
}

extern __shared__ double shared_memory[];

template <class Layout>
__device__ __forceinline__ Layout& shared() {
  static_assert(sizeof(Layout) <= 48 << 10, "more than every GPU grants without opting in");
  return *reinterpret_cast<Layout*>(shared_memory);
}

// The sum over a warp, in lane 0. Blocks are kWarp threads wide, so a warp is one row.
__device__ __forceinline__ double warp_sum(double value) {
  TH_UNROLL
  for (int offset = kWarp / 2; offset > 0; offset /= 2)
    value += __shfl_down_sync(kAllLanes, value, offset);
  return value;
}

template <int kMost>
struct BlockSums {
  double rows[kMost][kWarp];

  // Writes the sums over the block to out[kWidth]. Every thread must call it, and only once.
  template <int kWidth>
  __device__ __forceinline__ void write(const double (&values)[kMost], double* out) {
    TH_UNROLL
    for (int w = 0; w < kWidth; ++w) {
      const double sum = warp_sum(values[w]);
      if (threadIdx.x == 0) rows[w][threadIdx.y] = sum;
    }
    __syncthreads();
    if (threadIdx.y > 0 || threadIdx.x >= kWidth) return;
    double sum = 0;
    for (unsigned row = 0; row < blockDim.y; ++row) sum += rows[threadIdx.x][row];
    out[threadIdx.x] = sum;
  }
};

constexpr int kPerThread = 16;  // values that a thread sums in T before adding in float64
constexpr int kRun = kBlock * kPerThread;
const dim3 kThreads(kWarp, kBlock / kWarp);

// Calls visit(i) for this thread's values in run `index` of a vector.
template <class Visit>
__device__ __forceinline__ void for_run(int64_t index, int64_t length, Visit visit) {
  const int64_t end = smaller(length, (index + 1) * kRun);
  for (int64_t i = index * kRun + thread_in_block(); i < end; i += kBlock) visit(i);
}

// Applies an update to this thread's values in run `index`, which lie at offset(i), and returns
// their part of the dot product. Several values are loaded before any is stored.
template <class T, class Update, class Offset>
__device__ __forceinline__ T update_run(const Update& update, int64_t index, int64_t length,
                                        Offset offset) {
  constexpr int kAtOnce = 4;
  const OneLane<T> lanes;
  const int64_t end = smaller(length, (index + 1) * kRun);
  T sum = 0;
  TH_NO_UNROLL
  for (int64_t i = index * kRun + thread_in_block(); i < end; i += kAtOnce * kBlock) {
    decltype(update.compute(lanes, 0)) next[kAtOnce];
    TH_UNROLL
    for (int t = 0; t < kAtOnce; ++t)
      next[t] = update.compute(lanes, offset(i + t * kBlock < end ? i + t * kBlock : i));
    TH_UNROLL
    for (int t = 0; t < kAtOnce; ++t) {
      if (i + t * kBlock < end) sum += update.write(lanes, offset(i + t * kBlock), next[t]);
    }
  }
  return sum;
}

// A block lies in one x-plane. Its threads run along z, over consecutive addresses.
template <class Body>
__global__ void __launch_bounds__(kBlock, 2) points_kernel(const Box box, const Body body) {
  const unsigned chunks = ceil_div(box.plane(), int(blockDim.x)), plane = blockIdx.x / chunks;
  const int at = blockIdx.x % chunks * blockDim.x + threadIdx.x;
  if (at < box.plane())
    body(int64_t(plane / box.nx), int(plane % box.nx), at / box.nz, at % box.nz);
}

template <class Body>
void Device::for_points(const Box& box, const Body& body) const {
  const int threads = smaller(kBlock, ceil_div(box.plane(), kWarp) * kWarp);
  launch(points_kernel<Body>, box.groups * box.nx * ceil_div(box.plane(), threads), dim3(threads),
         0, box, body);
}

}  // namespace homo::cuda
