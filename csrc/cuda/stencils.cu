// Stencils over scalar fields on a GPU, with one thread per point: the diagonal, coarsening and the
// design filter.
#include "threads.cuh"

namespace homo::cuda {
namespace {

template <class T>
struct DiagonalNode {
  Diagonal<T> job;

  __device__ __forceinline__ void operator()(int64_t cell, int i, int j, int k) const {
    const Grid& grid = job.grid;
    T s[8], m[8];
    TH_UNROLL
    for (int e = 0; e < 8; ++e) {
      const int64_t row =
          grid.element_row(grid.x.image(i - 1 + e % 2), grid.y.image(j - 1 + e / 2 % 2));
      const int64_t at = cell * grid.elements() + row + grid.z.image(k - 1 + e / 4);
      s[e] = job.scale[at];
      m[e] = job.moved == job.scale ? s[e] : job.moved[at];
    }
    const T share = grid.x.node_share(i) * grid.y.node_share(j) * grid.z.node_share(k);
    job.inverse[cell * grid.nodes() + grid.node_row(i, j).scalar + k] = job.invert(s, m, share);
  }
};

template <class T>
struct CoarsenElement {
  Coarsening<T> job;

  __device__ __forceinline__ void operator()(int64_t cell, int i, int j, int k) const {
    const Grid &fine = job.fine, &coarse = job.coarse;
    const Cover<T> x({fine.x, coarse.x}, i), y({fine.y, coarse.y}, j), z({fine.z, coarse.z}, k);
    T mean = 0;
    TH_UNROLL
    for (int t = 0; t < 27; ++t) {
      const T part = x.part[t / 9] * y.part[t / 3 % 3] * z.part[t % 3];
      const int64_t row = fine.element_row(x.element[t / 9], y.element[t / 3 % 3]);
      if (part != 0) mean += part * job.scale[cell * fine.elements() + row + z.element[t % 3]];
    }
    job.out[cell * coarse.elements() + coarse.element_row(i, j) + k] = mean;
  }
};

template <class T>
struct CorrelateElement {
  Correlation<T> job;

  __device__ __forceinline__ void operator()(int64_t cell, int i, int j, int k) const {
    const Grid& grid = job.grid;
    T sum = 0;
    for (int dx = -job.reach[0]; dx <= job.reach[0]; ++dx) {
      for (int dy = -job.reach[1]; dy <= job.reach[1]; ++dy) {
        const T* const row = job.field + cell * grid.elements() +
                             grid.element_row(grid.x.image(i + dx), grid.y.image(j + dy));
        for (int dz = -job.reach[2]; dz <= job.reach[2]; ++dz) {
          const T tap = job.tap(dx, dy, dz);  // the same for the whole warp
          if (tap != 0) sum += tap * row[grid.z.image(k + dz)];
        }
      }
    }
    job.out[cell * grid.elements() + grid.element_row(i, j) + k] = sum;
  }
};

}  // namespace

template <class T>
void Device::diagonal(const Diagonal<T>& job) const {
  for_points(nodes_of(job.cells, job.grid), DiagonalNode<T>{job});
}

template <class T>
void Device::coarsen(const Coarsening<T>& job) const {
  for_points(elements_of(job.cells, job.coarse), CoarsenElement<T>{job});
}

template <class T>
void Device::correlate(const Correlation<T>& job) const {
  for_points(elements_of(job.cells, job.grid), CorrelateElement<T>{job});
}

TH_INSTANTIATE_STENCILS(float)
TH_INSTANTIATE_STENCILS(double)

}  // namespace homo::cuda
