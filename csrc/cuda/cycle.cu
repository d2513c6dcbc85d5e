// The small levels of a V-cycle in one launch. A block takes one system through all of them, with
// barriers where the large levels have launches.
#include "element.cuh"
#include "transfer.cuh"

namespace homo::cuda {
namespace {

// Shared memory must hold x and K x, and a kernel's parameters the levels.
constexpr int kMostNodes = 960, kMostLevels = 4;

template <class T>
struct CycleShared {
  T x[3][kMostNodes], kx[3][kMostNodes];
  BlockSums<kMaxParts> sums;
};

template <class T, class Law>
struct SmallLevels {
  Level<T, Operator<T, Law>> at[kMostLevels];
};

// The nodes at the high end of element i of an axis.
struct FarSide {
  int step, negated;  // from the nodes at the low end, and the components that change sign
  bool is_image;      // of those nodes in a mirror, and so takes no force

  TH_INLINE FarSide(const Axis& axis, int index, int i, int stride, int load_case)
      : step(i + 1 < axis.nodes() ? stride
             : axis.periodic()    ? -i * stride
                                  : 0),
        negated(negated_components(axis, index, i + 1, load_case)),
        is_image(axis.reflected(i + 1)) {}
};

// The walk (see kernels/cycle.h) of one block. Each method ends with a barrier.
template <class T, class Law>
struct BlockWalk {
  int64_t system;

  template <class Pass>
  __device__ __forceinline__ void sweep(const Operator<T, Law>& op, Pass pass,
                                        const Coarse<const T>& correction, double* sums) const {
    const Grid& grid = op.grid;
    auto& block = shared<CycleShared<T>>();
    const int64_t cell = system / op.systems.cases;
    const int slot = int(system % op.systems.cases), load_case = op.systems.load_case(slot);
    pass.select(grid, cell, slot);
    for_nodes(grid, [&](int i, int j, int k) {
      const Node at = grid.node_row(i, j).plus(k);
      T x[3];
      TH_UNROLL
      for (int c = 0; c < 3; ++c) x[c] = pass.input(OneLane<T>(), at, c);
      if (correction.field.data) {
        Interpolator<T>(grid, correction.grid, j, k)
            .add(grid.x, correction.grid, correction.field.of(cell, slot), i, x);
      }
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        block.x[c][at.scalar] = x[c];
        block.kx[c][at.scalar] = 0;
      }
    });
    for (int first = 0; first < grid.elements(); first += kBlock)
      add_element(op, cell, load_case, first + thread_in_block());
    double totals[kMaxParts] = {};
    for_nodes(grid, [&](int i, int j, int k) {
      const Node at = grid.node_row(i, j).plus(k);
      const int fixed = fixed_components(grid, i, j, k, load_case);
      T x[3], kx[3], dots[3] = {};
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        x[c] = block.x[c][at.scalar];
        kx[c] = fixed >> c & 1 ? T(0) : block.kx[c][at.scalar];
      }
      pass.output(OneLane<T>(), at, x, kx, dots);
      TH_UNROLL
      for (int c = 0; c < 3; ++c) totals[c % Law::kParts] += dots[c];
    });
    if (sums) block.sums.template write<Law::kParts>(totals, sums + system * Law::kParts);
  }

  __device__ __forceinline__ void restrict_residual(const Operator<T, Law>& op,
                                                    const Residual<T>& pass,
                                                    const Coarse<T>& coarse) const {
    if (pass.x.data) sweep(op, pass, {}, nullptr);
    const RestrictNode<T> body(op.grid, op.systems, pass, coarse);
    for_nodes(coarse.grid, [&](int i, int j, int k) { body(system, i, j, k); });
  }

  __device__ __forceinline__ void prolong(const Prolongation<T>& job) const {
    for_nodes(job.grid, [&](int i, int j, int k) { ProlongNode<T>{job}(system, i, j, k); });
  }

 private:
  template <class Body>
  __device__ __forceinline__ static void for_nodes(const Grid& grid, Body body) {
    const int ny = grid.y.nodes(), nz = grid.z.nodes();
    TH_NO_UNROLL
    for (int n = thread_in_block(); n < grid.nodes(); n += kBlock)
      body(n / nz / ny, n / nz % ny, n % nz);
    __syncthreads();
  }

  // Adds an element's forces to K x, one corner at a time: no two elements have the same node as
  // the same corner. A thread beyond the last element only keeps step.
  __device__ __forceinline__ static void add_element(const Operator<T, Law>& op, int64_t cell,
                                                     int load_case, int element) {
    const Grid& grid = op.grid;
    auto& block = shared<CycleShared<T>>();
    const int ny = grid.y.elements, nz = grid.z.elements;
    const int e = smaller(element, int(grid.elements()) - 1);
    const int i = e / nz / ny, j = e / nz % ny, k = e % nz;
    const int row = grid.z.nodes(), plane = grid.y.nodes() * row, low = i * plane + j * row + k;
    const FarSide x(grid.x, 0, i, plane, load_case), y(grid.y, 1, j, row, load_case),
        z(grid.z, 2, k, 1, load_case);
    const auto node = [&](int dx, int dy, int dz) {
      return low + dx * x.step + dy * y.step + dz * z.step;
    };
    T constants[Law::kConstants];
    read_constants(op.medium, op.scale + cell * op.medium.fields() * grid.elements() + e,
                   grid.elements(), constants);
    const auto forces =
        corner_forces<false>(op.medium, constants, load_case, [&](int c, int dx, int dy, int dz) {
          const T value = block.x[c][node(dx, dy, dz)];
          return (dx * x.negated ^ dy * y.negated ^ dz * z.negated) >> c & 1 ? -value : value;
        });
    TH_UNROLL
    for (int corner = 0; corner < 8; ++corner) {
      const int dx = corner / 4, dy = corner / 2 % 2, dz = corner % 2;
      const bool image = (dx && x.is_image) || (dy && y.is_image) || (dz && z.is_image);
      if (e == element && !image) {
        TH_UNROLL
        for (int c = 0; c < 3; ++c) block.kx[c][node(dx, dy, dz)] += forces.at[c][dx][dy][dz];
      }
      __syncthreads();
    }
  }
};

template <class T, class Law>
__global__ void __launch_bounds__(kBlock, 1)
    cycle_kernel(const TH_IN_PLACE SmallLevels<T, Law> levels, const int count) {
  if (!levels.at[0].op.systems.runs(blockIdx.x)) {
    for (int depth = 0; depth < count; ++depth) skip(levels.at[depth].sums, Law::kParts);
    return;
  }
  const BlockWalk<T, Law> walk{blockIdx.x};
  descend(walk, levels.at, count, count);
  ascend(walk, levels.at, count, count);
}

}  // namespace

template <class T, class Law>
bool Device::are_small(const Level<T, Operator<T, Law>>* levels, int count) const {
  return count <= kMostLevels && levels->op.grid.nodes() <= kMostNodes;
}

template <class T, class Law>
void Device::small_cycle(const Level<T, Operator<T, Law>>* levels, int count) const {
  const auto level = [&](int depth) { return levels[smaller(depth, count - 1)]; };
  launch(cycle_kernel<T, Law>, levels->op.systems.count(), kThreads, sizeof(CycleShared<T>),
         SmallLevels<T, Law>{{level(0), level(1), level(2), level(3)}}, count);
}

TH_FOR_LAWS(TH_INSTANTIATE_SMALL_CYCLE)

}  // namespace homo::cuda
