// Packed vectors on a GPU. A thread takes one system of one row.
#include "../packed_ops.h"
#include "threads.cuh"
#include "torch_device.h"

namespace homo::cuda {
namespace {

using packed::kMaxSums;

struct ThreadSums {
  double values[kBlock][kMaxSums];
};

// Consecutive threads take the systems of a row, and so read consecutive addresses.
template <class T, class Job>
__global__ void __launch_bounds__(kBlock, 1)
    rows_kernel(const packed::Rows rows, const Job job, double* partials) {
  const int in_block = kBlock / rows.systems, place = threadIdx.x / rows.systems;
  const int64_t row = int64_t(blockIdx.x) * in_block + place;
  T sums[kMaxSums] = {};
  if (place < in_block && row < rows.rows)
    job.run(OneLane<T>(), row, threadIdx.x % rows.systems, sums);
  if (!partials) return;
  auto& values = shared<ThreadSums>().values;
  TH_UNROLL
  for (int w = 0; w < kMaxSums; ++w) values[threadIdx.x][w] = sums[w];
  __syncthreads();
  const int count = rows.systems * rows.width, m = threadIdx.x;
  if (m >= count) return;
  double total = 0;
  for (int r = 0; r < in_block; ++r)
    total += values[r * rows.systems + m / rows.width][m % rows.width];
  partials[int64_t(blockIdx.x) * count + m] = total;
}

// A row job: a node gathers the forces of the elements around it. Each element is thus computed
// for each of its corners, but no two threads write to the same place.
template <class T, class Law, class Pass>
struct Gather {
  packed::Elements<T, Law> elements;
  Pass pass;

  TH_INLINE void run(OneLane<T> lanes, int64_t node, int system, T (&sums)[kMaxSums]) const {
    T y[packed::kSizeOf<Law>] = {};
    TH_NO_UNROLL
    for (int corner = 0; corner < 8; ++corner) {
      const int64_t e = elements.mesh.around[8 * node + corner];
      if (e < 0) continue;
      const int32_t* const at = elements.mesh.corners + 8 * e;
      const auto read = elements.reader(lanes, at, system, pass.x);
      const auto emit = [&](int c, int k, T force) {
        if (at[k] == node) y[c] += force;
      };
      const T energy =
          elements.template forces<Pass::kStrained, true, false>(lanes, e, system, read, emit);
      if (corner == 0) sums[1] += energy;
    }
    sums[0] += packed::finish(pass, lanes, node, system, y);
  }
};

}  // namespace

template <class T, class Job>
void Device::for_rows(const packed::Rows& rows, const Job& job) const {
  const int64_t blocks = larger<int64_t>(1, ceil_div<int64_t>(rows.rows, kBlock / rows.systems));
  reduce(1, blocks, rows.systems * rows.width, rows.sums, [&](double* partials) {
    launch(rows_kernel<T, Job>, blocks, dim3(kBlock), sizeof(ThreadSums), rows, job, partials);
  });
}

template <class T, class Law, class Pass>
void Device::for_mesh(const packed::Rows& rows, const packed::Elements<T, Law>& elements,
                      const Pass& pass) const {
  for_rows<T>(rows, Gather<T, Law, Pass>{elements, pass});
}

}  // namespace homo::cuda

STABLE_TORCH_LIBRARY_IMPL(torch_homo, TH_DISPATCH_KEY, m) {
  homo::packed::Ops<homo::cuda::open>::implement(m);
}
