// Interpolation and restriction with one thread per node. Neighbouring threads read the same
// values, which the L1 cache serves.
#pragma once

#include "threads.cuh"

namespace homo::cuda {

// Interpolates along the line of fine nodes (*, j, k).
template <class T>
class Interpolator {
 public:
  __device__ __forceinline__ Interpolator(const Grid& fine, const Grid& coarse, int j, int k) {
    const Link y{fine.y, coarse.y}, z{fine.z, coarse.z};
    const int row = 3 * coarse.z.nodes();
    first_ = y.below(j) * row + z.below(k);
    step_y_ = (y.above(j) - y.below(j)) * row;
    step_z_ = z.above(k) - z.below(k);
    weight_y_ = y.weight<T>(j);
    weight_z_ = z.weight<T>(k);
  }

  __device__ __forceinline__ void add(const Axis& fine_x, const Grid& coarse, const T* field, int i,
                                      T (&u)[3]) const {
    const Link x{fine_x, coarse.x};
    const T weight = x.weight<T>(i);
    add_plane(field + coarse.node_row(x.below(i), 0).vector, coarse.z.nodes(), 1 - weight, u);
    if (weight != 0)
      add_plane(field + coarse.node_row(x.above(i), 0).vector, coarse.z.nodes(), weight, u);
  }

 private:
  __device__ __forceinline__ void add_plane(const T* plane, int stride, T weight, T (&u)[3]) const {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      const T *low = plane + first_ + c * stride, *high = low + step_y_;
      const T near = low[0] + weight_z_ * (low[step_z_] - low[0]);
      const T far = high[0] + weight_z_ * (high[step_z_] - high[0]);
      u[c] += weight * (near + weight_y_ * (far - near));
    }
  }

  int first_, step_y_, step_z_;
  T weight_y_, weight_z_;
};

template <class T>
struct ProlongNode {
  Prolongation<T> job;

  __device__ __forceinline__ void operator()(int64_t system, int i, int j, int k) const {
    if (!job.systems.runs(system)) return;
    const int64_t cell = system / job.systems.cases;
    const int slot = int(system % job.systems.cases);
    T u[3] = {};
    Interpolator<T>(job.grid, job.coarse.grid, j, k)
        .add(job.grid.x, job.coarse.grid, job.coarse.field.of(cell, slot), i, u);
    const Node at = job.grid.node_row(i, j).plus(k);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) job.out.of(cell, slot)[at.component(c)] = u[c];
  }
};

template <class T>
struct RestrictNode {
  Grid grid;
  Systems systems;
  Field<const T> fine;
  Coarse<T> coarse;

  // The residual is what the pass has written or, without an x, the right-hand side itself.
  TH_INLINE RestrictNode(const Grid& on, const Systems& of, const Residual<T>& pass,
                         const Coarse<T>& to)
      : grid(on), systems(of), fine(pass.x.data ? pass.out.read_only() : pass.b), coarse(to) {}

  __device__ __forceinline__ void operator()(int64_t system, int I, int J, int K) const {
    if (!systems.runs(system)) return;
    const int64_t cell = system / systems.cases;
    const int slot = int(system % systems.cases);
    const Link x{grid.x, coarse.grid.x}, y{grid.y, coarse.grid.y}, z{grid.z, coarse.grid.z};
    T along_z[4], sum[3] = {};
    TH_UNROLL
    for (int t = 0; t < 4; ++t) along_z[t] = z.share<T>(z.first(K) + t, K);
    for (int i = x.first(I); i < x.first(I) + 4; ++i) {
      const T along_x = x.share<T>(i, I);
      for (int j = y.first(J); along_x != 0 && j < y.first(J) + 4; ++j) {
        const T weight = along_x * y.share<T>(j, J);
        if (weight == 0) continue;
        const Node row = grid.node_row(grid.x.node(i), grid.y.node(j));
        TH_UNROLL
        for (int t = 0; t < 4; ++t) {
          if (along_z[t] == 0) continue;
          const Node at = row.plus(grid.z.node(z.first(K) + t));
          TH_UNROLL
          for (int c = 0; c < 3; ++c)
            sum[c] += weight * along_z[t] * fine.of(cell, slot)[at.component(c)];
        }
      }
    }
    const int fixed = fixed_components(coarse.grid, I, J, K, systems.load_case(slot));
    const Node at = coarse.grid.node_row(I, J).plus(K);
    TH_UNROLL
    for (int c = 0; c < 3; ++c)
      coarse.field.of(cell, slot)[at.component(c)] = fixed >> c & 1 ? 0 : sum[c];
  }
};

}  // namespace homo::cuda
