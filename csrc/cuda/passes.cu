// The passes of the solver on a GPU: force, product, smoothing and restriction.
//
// A block holds a tile of the yz-plane (see tiles.h), and marches along x. Each thread reads its
// own node, and computes the element that has this node as its low corner. It then collects the
// forces on the node: from the previous plane in registers, and from its neighbours through shared
// memory. No two blocks write the same node, so no atomics are needed.
#include "element.cuh"
#include "tiles.h"
#include "transfer.cuh"

namespace homo::cuda {
namespace {

// Float64 and laws with more constants need more registers per thread, and so get smaller blocks.
template <class T, class Law>
constexpr int kMostThreads = sizeof(T) == 8 || Law::kConstants > 6 ? 256
                             : Law::kConstants > 1                 ? 384
                                                                   : 512;

template <class T, class Law>
struct SweepShared {
  T x[2][3][kMostThreads<T, Law>];       // of an even plane and an odd one
  T forces[3][3][kMostThreads<T, Law>];  // for the next node along z, along y, and along both
  BlockSums<2 * Law::kParts> sums;
};

template <class T, class Law, class Pass, bool kCorrected>
__global__ void __launch_bounds__((kMostThreads<T, Law>))
    sweep_kernel(const Operator<T, Law> op, const Pass whole, const Coarse<const T> correction,
                 const Tiles tiles, double* partials) {
  const Grid& grid = op.grid;
  auto& tile = shared<SweepShared<T, Law>>();
  constexpr int kParts = Law::kParts, kWidth = Pass::kStrained ? 2 : 1;
  const unsigned index = blockIdx.x % unsigned(tiles.count()),
                 system = blockIdx.x / unsigned(tiles.count());
  if (!op.systems.runs(system)) return skip(partials, kWidth * kParts);
  const int64_t cell = system / op.systems.cases;
  const int slot = system % op.systems.cases, load_case = op.systems.load_case(slot);
  const int x0 = int(index / tiles.z.tiles / tiles.y.tiles) * tiles.planes;
  const int x1 = smaller(x0 + tiles.planes, grid.x.nodes());

  // The threads that only fill up the last warp have no seat, and are their own neighbours.
  const int own = thread_in_block(), width = tiles.z.threads;
  Seat y{0, -1, -1}, z = y;
  if (own < tiles.y.threads * width) {
    y = tiles.y.seat(grid.y, index / tiles.z.tiles % tiles.y.tiles, own / width);
    z = tiles.z.seat(grid.z, index % tiles.z.tiles, own % width);
  }
  const int j = y.position, k = z.position;
  const bool has_node = y.node >= 0 && z.node >= 0, has_element = y.element >= 0 && z.element >= 0;
  const bool writes = y.writes && z.writes;
  const int negated =
      negated_components(grid.y, 1, j, load_case) ^ negated_components(grid.z, 2, k, load_case);
  const T share = writes ? grid.y.element_share(j) * grid.z.element_share(k) : 0;
  const T* const scales = op.scale + cell * op.medium.fields() * grid.elements();
  const OneLane<T> lanes;
  Pass pass = whole;
  pass.select(grid, cell, slot);
  const Interpolator<T> interpolator(grid, kCorrected ? correction.grid : grid, larger(y.node, 0),
                                     larger(z.node, 0));

  // `fetch(i)` loads x at this thread's node in plane i, and the constants of the element between
  // planes i - 1 and i. `publish(i)` then puts that x in shared memory.
  T ahead[3], constants_ahead[Law::kConstants];
  const auto fetch = [&](int i) {
    const int node_i = grid.x.node(i), element_i = grid.x.element(i - 1);
    TH_UNROLL
    for (T& constant : constants_ahead) constant = 0;
    if (has_element && element_i >= 0) {
      read_constants(op.medium, scales + grid.element_row(element_i, y.element) + z.element,
                     grid.elements(), constants_ahead);
    }
    ahead[0] = ahead[1] = ahead[2] = 0;
    if (!has_node || node_i < 0) return;
    TH_UNROLL
    for (int c = 0; c < 3; ++c)
      ahead[c] = pass.input(lanes, grid.node_row(node_i, y.node).plus(z.node), c);
    if (kCorrected)
      interpolator.add(grid.x, correction.grid, correction.field.of(cell, slot), node_i, ahead);
  };
  const auto publish = [&](int i) {
    const int flips = negated ^ negated_components(grid.x, 0, i, load_case);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) tile.x[i & 1][c][own] = flips >> c & 1 ? -ahead[c] : ahead[c];
  };

  // Step i finishes plane i. Step x0 - 1 only fills the carry, and is not needed at a mirror.
  const int start = x0 - (grid.x.element(x0 - 1) >= 0);
  T carry[3][4] = {};
  double sums[2 * kParts] = {};
  fetch(start);
  publish(start);
  fetch(start + 1);
  TH_NO_UNROLL
  for (int i = start; i < x1; ++i) {
    T constants[Law::kConstants];
    TH_UNROLL
    for (int m = 0; m < Law::kConstants; ++m) constants[m] = constants_ahead[m];
    publish(i + 1);
    if (i + 1 < x1) fetch(i + 2);  // these loads overlap with the arithmetic below
    __syncthreads();
    const auto element = corner_forces<Pass::kStrained>(
        op.medium, constants, load_case, [&](int c, int dx, int dy, int dz) {
          return tile.x[(i + dx) & 1][c][own + dy * y.after * width + dz * z.after];
        });
    T kx[3];
    TH_UNROLL
    for (int t = 0; t < 12; ++t) {
      const int c = t / 4, corner = t % 4;
      const T force = element.at[c][0][corner / 2][corner % 2] + carry[c][corner];
      carry[c][corner] = element.at[c][1][corner / 2][corner % 2];
      (corner ? tile.forces[corner - 1][c][own] : kx[c]) = force;
    }
    TH_UNROLL
    for (int part = 0; part < (Pass::kStrained ? kParts : 0); ++part) {
      if (i >= x0) sums[2 * part + 1] += share * grid.x.element_share(i) * element.energy[part];
    }
    __syncthreads();
    if (!writes || i < x0) continue;
    const int fixed = fixed_components(grid, i, j, k, load_case), below = own + y.before * width;
    T x[3], dots[3] = {};
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      // At a mirror these wrap around to the tile's last threads, which have no element.
      kx[c] += tile.forces[0][c][own + z.before] +
               (tile.forces[1][c][below] + tile.forces[2][c][below + z.before]);
      if (fixed >> c & 1) kx[c] = 0;
      x[c] = tile.x[i & 1][c][own];
    }
    pass.output(lanes, grid.node_row(i, j).plus(k), x, kx, dots);
    TH_UNROLL
    for (int part = 0; part < kParts; ++part)
      sums[kWidth * part] += kParts == 1 ? dots[0] + dots[1] + dots[2] : dots[part];
  }
  if (partials)
    tile.sums.template write<kWidth * kParts>(sums,
                                              partials + int64_t(blockIdx.x) * kWidth * kParts);
}

}  // namespace

template <class T, class Law, class Pass>
void Device::sweep(const Operator<T, Law>& op, const Pass& pass, const Coarse<const T>& correction,
                   double* sums) const {
  const Tiles tiles(op.grid, op.systems.count(), kMostThreads<T, Law>, op.is_coarse);
  auto kernel = sweep_kernel<T, Law, Pass, false>;
  if constexpr (std::is_same_v<Pass, Smooth<T>>) {
    if (correction.field.data) kernel = sweep_kernel<T, Law, Pass, true>;
  }
  const int width = Law::kParts * (Pass::kStrained ? 2 : 1);
  reduce(op.systems.count(), tiles.count(), width, sums, [&](double* partials) {
    launch(kernel, op.systems.count() * tiles.count(), dim3(kWarp, tiles.threads() / kWarp),
           sizeof(SweepShared<T, Law>), op, pass, correction, tiles, partials);
  });
}

template <class T, class Law>
void Device::restrict_residual(const Operator<T, Law>& op, const Residual<T>& pass,
                               const Coarse<T>& coarse) const {
  if (pass.x.data) sweep(op, pass, {}, nullptr);
  for_points(nodes_of(op.systems.count(), coarse.grid),
             RestrictNode<T>(op.grid, op.systems, pass, coarse));
}

template <class T>
void Device::prolong(const Prolongation<T>& job) const {
  for_points(nodes_of(job.systems.count(), job.grid), ProlongNode<T>{job});
}

TH_FOR_LAWS(TH_INSTANTIATE_PASSES)
template void Device::prolong(const Prolongation<float>&) const;
template void Device::prolong(const Prolongation<double>&) const;

}  // namespace homo::cuda
