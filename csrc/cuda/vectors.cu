// Pointwise updates and sums on a GPU. A block takes a run of consecutive values.
#include "threads.cuh"

namespace homo::cuda {
namespace {

template <class T, class Update>
__global__ void __launch_bounds__(kBlock)
    update_kernel(const Systems systems, const int64_t length, const unsigned runs, Update update,
                  double* partials) {
  const unsigned system = blockIdx.x / runs;
  if (!systems.runs(system)) return skip(partials, 1);
  update.select(system / systems.cases, system % systems.cases, system);
  const double sums[1] = {
      update_run<T>(update, blockIdx.x % runs, length, [](int64_t i) { return i; })};
  if (partials) shared<BlockSums<1>>().write<1>(sums, partials + blockIdx.x);
}

template <class T>
__global__ void __launch_bounds__(kBlock)
    trials_kernel(const TrialVolumes<T> job, const unsigned runs, double* partials) {
  const int64_t cell = blockIdx.x / runs;
  T multipliers[kTrials], volumes[kTrials] = {};
  TH_UNROLL
  for (int t = 0; t < kTrials; ++t) multipliers[t] = T(job.multipliers[cell * kTrials + t]);
  for_run(blockIdx.x % runs, job.voxels,
          [&](int64_t i) { job.add(OneLane<T>(), cell * job.voxels + i, multipliers, volumes); });
  double sums[kTrials];
  TH_UNROLL
  for (int t = 0; t < kTrials; ++t) sums[t] = volumes[t];
  shared<BlockSums<kTrials>>().write<kTrials>(sums, partials + int64_t(blockIdx.x) * kTrials);
}

}  // namespace

template <class T, class Update>
void Device::update(const Systems& systems, int64_t length, const Update& update,
                    double* sums) const {
  const int64_t runs = ceil_div<int64_t>(length, kRun);
  reduce(systems.count(), runs, 1, sums, [&](double* partials) {
    launch(update_kernel<T, Update>, systems.count() * runs, kThreads, sizeof(BlockSums<1>),
           systems, length, unsigned(runs), update, partials);
  });
}

template <class T>
void Device::trial_volumes(const TrialVolumes<T>& job) const {
  const int64_t runs = ceil_div<int64_t>(job.voxels, kRun);
  reduce(job.cells, runs, kTrials, job.out, [&](double* partials) {
    launch(trials_kernel<T>, job.cells * runs, kThreads, sizeof(BlockSums<kTrials>), job,
           unsigned(runs), partials);
  });
}

TH_INSTANTIATE_VECTORS(float)
TH_INSTANTIATE_VECTORS(double)

}  // namespace homo::cuda
