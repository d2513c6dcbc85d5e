// The homogenized C and its sensitivities on a GPU. A block takes 32 elements at a time, and gives
// each load case a warp. The strains of all six cases would not fit in one thread's registers, so
// the warps exchange them through shared memory.
#include "threads.cuh"

namespace homo::cuda {
namespace {

constexpr int kRounds = 32;  // a block handles this many runs of kWarp elements

// How many blocks should fit on one multiprocessor. This limits the registers per thread.
template <class T, class Law>
constexpr int kResident = sizeof(T) == 4 && Law::kConstants == 1 ? 3 : 1;

template <class T, class Law>
using Strain = typename Law::template Strain<T>;

template <class T, class Law>
struct EnergyShared {
  T strains[kMaxCases][Strain<T, Law>::kSize][kWarp];
  T sums[kMaxCases][kWarp];
};

// The part of an x-plane of one cell that a block works on.
struct Share {
  int64_t cell;
  int i, first, end;

  static TH_INLINE int per_plane(const Grid& grid) {
    return ceil_div(grid.y.elements * grid.z.elements, kRounds * kWarp);
  }

  __device__ __forceinline__ explicit Share(const Grid& grid) {
    const unsigned plane = blockIdx.x / per_plane(grid);
    cell = plane / grid.x.elements;
    i = plane % grid.x.elements;
    first = blockIdx.x % per_plane(grid) * kRounds * kWarp;
    end = smaller(first + kRounds * kWarp, grid.y.elements * grid.z.elements);
  }
};

// Computes the strain in this warp's load case. It also writes the strain to shared memory, where
// the other warps can read it once this returns.
template <class T, class Law>
__device__ __forceinline__ Strain<T, Law> share_strain(const Solution<T, Law>& solution,
                                                       int64_t cell, int i, int j, int k) {
  const Grid& grid = solution.grid;
  const int q = threadIdx.y, load_case = solution.load_case(q);
  const T* const u = solution.u.of(cell, solution.slot(q));
  Strain<T, Law> own;
  solution.strain(
      q,
      [&](int c, int dx, int dy, int dz) {
        const T value = u[grid.node_at(i + dx, j + dy, k + dz).component(c)];
        return negated_components(grid, i + dx, j + dy, k + dz, load_case) >> c & 1 ? -value
                                                                                    : value;
      },
      own);
  TH_UNROLL
  for (int m = 0; m < own.kSize; ++m)
    shared<EnergyShared<T, Law>>().strains[q][m][threadIdx.x] = own[m];
  __syncthreads();
  return own;
}

template <class T, class Law>
__global__ void __launch_bounds__(kWarp* kMaxCases, (kResident<T, Law>))
    stiffness_kernel(const Stiffness<T, Law> job, double* partials) {
  const Grid& grid = job.solution.grid;
  const Medium<T, Law>& medium = job.solution.medium;
  const Share share(grid);
  const auto& strains = shared<EnergyShared<T, Law>>().strains;
  const int cases = job.solution.cases(), lane = threadIdx.x, q = threadIdx.y;
  const T* const scale =
      job.scale + share.cell * medium.fields() * grid.elements() + grid.element_row(share.i, 0);
  T sums[kMaxCases] = {};
  for (int first = share.first; first < share.end; first += kWarp) {
    const int wanted = first + lane, at = smaller(wanted, share.end - 1);
    const int j = at / grid.z.elements, k = at % grid.z.elements;
    const T part =
        grid.x.element_share(share.i) * grid.y.element_share(j) * grid.z.element_share(k);
    T constants[Law::kConstants];
    read_constants(medium, scale + at, grid.elements(), constants);
    Strain<T, Law> strain = share_strain(job.solution, share.cell, share.i, j, k);
    const Strain<T, Law> force = medium.resistance(strain, constants);
    TH_UNROLL
    for (int p = 0; p < kMaxCases; ++p) {
      if (p > q || wanted != at) continue;
      TH_UNROLL
      for (int m = 0; m < strain.kSize; ++m) strain[m] = strains[p][m][lane];
      sums[p] += part * work(strain, force);
    }
    __syncthreads();
  }
  double* const out = partials + int64_t(blockIdx.x) * cases * cases;
  TH_UNROLL
  for (int p = 0; p < kMaxCases; ++p) {
    const double sum = warp_sum(sums[p]);
    if (lane == 0 && p <= q)
      out[p * cases + q] = out[q * cases + p] = job.solution.coupled(p, q) ? sum : 0;
  }
}

template <class T>
__device__ __forceinline__ bool touches_void(const Grid& grid, const T* inverse_diagonal, int i,
                                             int j, int k) {
  bool found = false;
  TH_UNROLL
  for (int corner = 0; corner < 8; ++corner) {
    found |=
        inverse_diagonal[grid.node_at(i + corner / 4, j + corner / 2 % 2, k + corner % 2).scalar] ==
        0;
  }
  return found;
}

template <class T, class Law>
__global__ void __launch_bounds__(kWarp* kMaxCases, (kResident<T, Law>))
    sensitivity_kernel(const Sensitivity<T, Law> job) {
  const Grid& grid = job.solution.grid;
  const Medium<T, Law>& medium = job.solution.medium;
  const Share share(grid);
  auto& [strains, sums] = shared<EnergyShared<T, Law>>();
  const int lane = threadIdx.x, q = threadIdx.y;
  const T* const inverse = job.inverse_diagonal + share.cell * grid.nodes();
  T* const out =
      job.out + share.cell * medium.fields() * grid.elements() + grid.element_row(share.i, 0);
  T weights[kMaxCases];
  TH_UNROLL
  for (int p = 0; p < kMaxCases; ++p) weights[p] = p <= q ? job.weight(share.cell, p, q) : 0;
  for (int first = share.first; first < share.end; first += kWarp) {
    const int wanted = first + lane, at = smaller(wanted, share.end - 1);
    const int j = at / grid.z.elements, k = at % grid.z.elements;
    const Strain<T, Law> own = share_strain(job.solution, share.cell, share.i, j, k);
    Strain<T, Law> mixed = {};
    TH_UNROLL
    for (int p = 0; p < kMaxCases; ++p) {
      if (p > q) continue;
      TH_UNROLL
      for (int m = 0; m < mixed.kSize; ++m) mixed[m] += weights[p] * strains[p][m][lane];
    }
    T derivatives[Law::kConstants] = {};
    medium.add_derivatives(own, mixed, derivatives);
    for (int f = 0; f < medium.fields(); ++f) {
      if (f > 0) __syncthreads();
      T sum = sums[q][lane] = medium.along(f, derivatives);
      __syncthreads();
      if (q > 0 || wanted != at) continue;
      for (int p = 1; p < job.solution.cases(); ++p) sum += sums[p][lane];
      out[f * grid.elements() + at] = touches_void(grid, inverse, share.i, j, k) ? 0 : sum;
    }
  }
}

}  // namespace

template <class T, class Law>
void Device::stiffness(const Stiffness<T, Law>& job) const {
  const int cases = job.solution.cases();
  const int64_t cells = job.solution.systems.cells;
  const int64_t parts = int64_t(job.solution.grid.x.elements) * Share::per_plane(job.solution.grid);
  reduce(cells, parts, cases * cases, job.out, [&](double* partials) {
    launch(stiffness_kernel<T, Law>, cells * parts, dim3(kWarp, cases),
           sizeof(EnergyShared<T, Law>), job, partials);
  });
}

template <class T, class Law>
void Device::sensitivity(const Sensitivity<T, Law>& job) const {
  const int64_t parts = int64_t(job.solution.grid.x.elements) * Share::per_plane(job.solution.grid);
  launch(sensitivity_kernel<T, Law>, job.solution.systems.cells * parts,
         dim3(kWarp, job.solution.cases()), sizeof(EnergyShared<T, Law>), job);
}

TH_FOR_LAWS(TH_INSTANTIATE_ENERGY)

}  // namespace homo::cuda
