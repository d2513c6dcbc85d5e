// The passes of the solver on a GPU: force, product, smoothing and restriction.
//
// A block holds a tile of the yz-plane, with one warp per row along z, and marches along x. Each
// thread reads its own node, and computes the element that has this node as its low corner. It then
// collects the forces on the node: from the row below through shared memory, from the previous lane
// by a shuffle, and from the previous plane in registers. The tile's outermost threads compute but
// do not write, so no two blocks write the same node, and no atomics are needed.
#include "transfer.cuh"

namespace homo::cuda {
namespace {

// The rows of threads in a block. Float64 and laws with more constants need more registers per
// thread, and so get fewer rows.
template <class T, class Law>
constexpr int kRows = sizeof(T) == 8 || Law::kConstants > 6 ? 8
                      : Law::kConstants > 1                 ? 12
                                                            : 16;

template <class T, class Law>
struct SweepShared {
  T x[3][kRows<T, Law>][kWarp];
  T upper[3][4][kRows<T, Law>][kWarp];  // forces on each element's face at high y
  BlockSums<2 * Law::kParts> sums;
};

// The tiles of one system. They depend only on the grid's shape, so the order of summation is the
// same on every GPU.
struct Tiles {
  int rows, along_x, along_y, along_z, planes;

  Tiles(const Grid& grid, int most_rows) {
    along_y = ceil_div(grid.y.nodes(), most_rows - 2);
    rows = ceil_div(grid.y.nodes(), along_y) + 2;
    along_z = ceil_div(grid.z.nodes(), kWarp - 2);
    // About a thousand blocks fill a large GPU. Each block recomputes one plane, so it gets at
    // least 8.
    planes = larger(8, ceil_div(grid.x.nodes(), ceil_div(1024, along_y * along_z)));
    along_x = ceil_div(grid.x.nodes(), planes);
  }

  TH_INLINE int64_t count() const { return int64_t(along_x) * along_y * along_z; }
};

// Computes the forces on a thread's element. Those on its face at low y go to `faces`, and those at
// high y to shared memory.
template <bool kStrained, class T, class Law>
__device__ __forceinline__ void element_forces(const Medium<T, Law>& medium,
                                               const T (&low_x)[3][2][2],
                                               const T (&high_x)[3][2][2],
                                               const T (&constants)[Law::kConstants], int load_case,
                                               T (&faces)[3][4], T (&energy)[Law::kParts]) {
  T modes[3][8];
  TH_UNROLL
  for (int c = 0; c < 3; ++c) {
    corner_modes([&](int dx, int dy, int dz) { return dx ? high_x[c][dy][dz] : low_x[c][dy][dz]; },
                 modes[c]);
  }
  const auto on_modes = medium.template apply<kStrained, false>(modes, constants, load_case);
  TH_UNROLL
  for (int c = 0; c < 3; ++c) {
    T upper[4];
    TH_UNROLL
    for (int f = 0; f < 4; ++f) faces[c][f] = 0;
    face_forces(on_modes, c, faces[c], upper);
    TH_UNROLL
    for (int f = 0; f < 4; ++f)
      shared<SweepShared<T, Law>>().upper[c][f][threadIdx.y][threadIdx.x] = upper[f];
    if (c < Law::kParts) energy[c] = on_modes.energy[c];
  }
}

// Component c of K x at a thread's node. It adds the forces on the lower face of the thread's
// element to those from the neighbouring elements.
template <class Law, class T>
__device__ __forceinline__ T collect(int c, const T (&face)[4], T& carry) {
  const auto& upper = shared<SweepShared<T, Law>>().upper[c];
  const int below = larger(int(threadIdx.y) - 1, 0);
  T edge[2];
  TH_UNROLL
  for (int m = 0; m < 2; ++m) {
    const T sum = face[m] + upper[m][below][threadIdx.x];
    const T step = face[m + 2] + upper[m + 2][below][threadIdx.x];
    edge[m] = sum - step + __shfl_up_sync(kAllLanes, sum + step, 1);
  }
  const T force = edge[0] - edge[1] + carry;
  carry = edge[0] + edge[1];
  return force;
}

template <class T, class Law, class Pass, bool kCorrected>
__global__ void __launch_bounds__(kWarp*(kRows<T, Law>))
    sweep_kernel(const Operator<T, Law> op, const Pass whole, const Coarse<const T> correction,
                 const Tiles tiles, double* partials) {
  const Grid& grid = op.grid;
  auto& tile = shared<SweepShared<T, Law>>();
  constexpr int kParts = Law::kParts, kWidth = Pass::kStrained ? 2 : 1;
  const int lane = threadIdx.x, row = threadIdx.y;
  const unsigned index = blockIdx.x % unsigned(tiles.count()),
                 system = blockIdx.x / unsigned(tiles.count());
  const int64_t cell = system / op.systems.cases;
  const int slot = system % op.systems.cases, load_case = op.systems.load_case(slot);
  const int k = int(index % tiles.along_z) * (kWarp - 2) + lane - 1;
  const int j = int(index / tiles.along_z % tiles.along_y) * (tiles.rows - 2) + row - 1;
  const int x0 = int(index / tiles.along_z / tiles.along_y) * tiles.planes;
  const int x1 = smaller(x0 + tiles.planes, grid.x.nodes());

  const bool inside = j <= grid.y.elements && k <= grid.z.elements;
  const int node_j = inside ? grid.y.node(j) : -1, node_k = inside ? grid.z.node(k) : -1;
  const int element_j = inside ? grid.y.element(j) : -1,
            element_k = inside ? grid.z.element(k) : -1;
  const bool has_node = node_j >= 0 && node_k >= 0;
  const bool has_element =
      element_j >= 0 && element_k >= 0 && lane < kWarp - 1 && row < tiles.rows - 1;
  const bool writes = lane > 0 && lane < kWarp - 1 && row > 0 && row < tiles.rows - 1 &&
                      j < grid.y.nodes() && k < grid.z.nodes();
  const int negated =
      negated_components(grid.y, 1, j, load_case) ^ negated_components(grid.z, 2, k, load_case);
  const T share = writes ? grid.y.element_share(j) * grid.z.element_share(k) : 0;
  const T* const scales = op.scale + cell * op.medium.fields() * grid.elements();
  const OneLane<T> lanes;
  Pass pass = whole;
  pass.select(grid, cell, slot);
  const Interpolator<T> interpolator(grid, kCorrected ? correction.grid : grid, larger(node_j, 0),
                                     larger(node_k, 0));

  // `fetch(i)` loads x at this thread's node in plane i, and the constants of the element between
  // planes i - 1 and i.
  T ahead[3], constants_ahead[Law::kConstants];
  const auto fetch = [&](int i) {
    const int node_i = grid.x.node(i), element_i = grid.x.element(i - 1);
    TH_UNROLL
    for (T& constant : constants_ahead) constant = 0;
    if (has_element && element_i >= 0) {
      read_constants(op.medium, scales + grid.element_row(element_i, element_j) + element_k,
                     grid.elements(), constants_ahead);
    }
    ahead[0] = ahead[1] = ahead[2] = 0;
    if (!has_node || node_i < 0) return;
    TH_UNROLL
    for (int c = 0; c < 3; ++c)
      ahead[c] = pass.input(lanes, grid.node_row(node_i, node_j).plus(node_k), c);
    if (kCorrected)
      interpolator.add(grid.x, correction.grid, correction.field.of(cell, slot), node_i, ahead);
  };

  T low_x[3][2][2] = {}, carry[3] = {};
  double sums[2 * kParts] = {};
  fetch(x0 - 1);
  // Step i finishes plane i. Step x0 - 2 only reads a plane, and x0 - 1 only fills the carry.
  for (int i = x0 - 2; i < x1; ++i) {
    T constants[Law::kConstants];
    TH_UNROLL
    for (int m = 0; m < Law::kConstants; ++m) constants[m] = constants_ahead[m];
    const int flips = negated ^ negated_components(grid.x, 0, i + 1, load_case);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) tile.x[c][row][lane] = flips >> c & 1 ? -ahead[c] : ahead[c];
    if (i + 1 < x1) fetch(i + 2);  // these loads overlap with the arithmetic below
    __syncthreads();
    T high_x[3][2][2], faces[3][4], energy[kParts];
    TH_UNROLL
    for (int t = 0; t < 12; ++t) {
      high_x[t / 4][t / 2 % 2][t % 2] =
          tile.x[t / 4][smaller(row + t / 2 % 2, tiles.rows - 1)][smaller(lane + t % 2, kWarp - 1)];
    }
    element_forces<Pass::kStrained>(op.medium, low_x, high_x, constants, load_case, faces, energy);
    __syncthreads();
    const int fixed = fixed_components(grid, i, j, k, load_case);
    T forces[3], dots[kParts] = {};
    // Before sm_70 a shuffle needs the warp converged, so all of them come before the branch.
    TH_UNROLL
    for (int c = 0; c < 3; ++c) forces[c] = collect<Law>(c, faces[c], carry[c]);
    if (writes && i >= x0) {
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        const T force = fixed >> c & 1 ? T(0) : forces[c];
        dots[c % kParts] +=
            pass.output(lanes, grid.node_row(i, j).plus(k), c, low_x[c][0][0], force);
      }
    }
    TH_UNROLL
    for (int t = 0; t < 12; ++t) low_x[t / 4][t / 2 % 2][t % 2] = high_x[t / 4][t / 2 % 2][t % 2];
    TH_UNROLL
    for (int part = 0; part < kParts; ++part) {
      sums[kWidth * part] += dots[part];
      if (Pass::kStrained && i >= x0)
        sums[2 * part + 1] += share * grid.x.element_share(i) * energy[part];
    }
  }
  if (partials)
    tile.sums.template write<kWidth * kParts>(sums,
                                              partials + int64_t(blockIdx.x) * kWidth * kParts);
}

}  // namespace

template <class T, class Law, class Pass>
void Device::sweep(const Operator<T, Law>& op, const Pass& pass, const Coarse<const T>& correction,
                   double* sums) const {
  const Tiles tiles(op.grid, kRows<T, Law>);
  auto kernel = sweep_kernel<T, Law, Pass, false>;
  if constexpr (std::is_same_v<Pass, Smooth<T>>) {
    if (correction.field.data) kernel = sweep_kernel<T, Law, Pass, true>;
  }
  const int width = Law::kParts * (Pass::kStrained ? 2 : 1);
  reduce(op.systems.count(), tiles.count(), width, sums, [&](double* partials) {
    launch(kernel, op.systems.count() * tiles.count(), dim3(kWarp, tiles.rows),
           sizeof(SweepShared<T, Law>), op, pass, correction, tiles, partials);
  });
}

template <class T, class Law>
void Device::restrict_residual(const Operator<T, Law>& op, const Residual<T>& pass,
                               const Coarse<T>& coarse) const {
  if (pass.x.data) sweep(op, pass, {}, nullptr);
  const Field<const T> residual = pass.x.data ? pass.out.read_only() : pass.b;
  for_points(nodes_of(op.systems.count(), coarse.grid),
             RestrictNode<T>{op.grid, op.systems, residual, coarse});
}

template <class T>
void Device::prolong(const Prolongation<T>& job) const {
  for_points(nodes_of(job.systems.count(), job.grid), ProlongNode<T>{job});
}

TH_FOR_LAWS(TH_INSTANTIATE_PASSES)
#ifndef TH_PHASES
template void Device::prolong(const Prolongation<float>&) const;
template void Device::prolong(const Prolongation<double>&) const;
#endif

}  // namespace homo::cuda
