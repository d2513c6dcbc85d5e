// Pointwise updates and their sums on the CPU.
#include "device.h"
#include "threads.h"

namespace homo::cpu {
namespace {

constexpr int64_t kBlock = 16384;  // values per task
constexpr int kRun = 512;          // values that are summed in T before being added in float64

// Calls run(first, count) for the runs of one block of a vector.
template <class Run>
TH_INLINE void for_runs(int64_t block, int64_t length, Run run) {
  const int64_t end = smaller(length, (block + 1) * kBlock);
  for (int64_t i = block * kBlock; i < end; i += kRun) run(i, int(smaller<int64_t>(kRun, end - i)));
}

}  // namespace

template <class T, class Update>
void Device::update(const Systems& systems, int64_t length, const Update& whole,
                    double* sums) const {
  const int64_t blocks = ceil_div(length, kBlock);
  Partials partials(systems.count(), blocks);
  run_tasks(systems.count() * blocks, systems.count() * length / 8, [&](int64_t task) {
    const int64_t system = task / blocks, block = task % blocks;
    if (!systems.runs(system)) return;
    Update update = whole;
    update.select(system / systems.cases, int(system % systems.cases), system);
    Sum<T> sum;
    for_runs(block, length, [&](int64_t first, int count) TH_LAMBDA {
      Vec<T> run{};
      for_row<T>(count, [&](auto lanes, int k) TH_LAMBDA {
        run += update.write(lanes, first + k, update.compute(lanes, first + k));
      });
      sum.add(run);
    });
    *partials.at(system, block) = sum.total();
  });
  partials.total(sums);
}

template <class T>
void Device::trial_volumes(const TrialVolumes<T>& job) const {
  const int64_t blocks = ceil_div(job.voxels, kBlock);
  Partials partials(job.cells, blocks, kTrials);
  run_tasks(job.cells * blocks, job.cells * job.voxels / 4, [&](int64_t task) {
    const int64_t cell = task / blocks, block = task % blocks;
    T multipliers[kTrials];
    for (int t = 0; t < kTrials; ++t) multipliers[t] = T(job.multipliers[cell * kTrials + t]);
    Sum<T> sums[kTrials];
    for_runs(block, job.voxels, [&](int64_t first, int count) TH_LAMBDA {
      Vec<T> run[kTrials] = {};
      for_row<T>(count, [&](auto lanes, int k) TH_LAMBDA {
        job.add(lanes, cell * job.voxels + first + k, multipliers, run);
      });
      TH_UNROLL
      for (int t = 0; t < kTrials; ++t) sums[t].add(run[t]);
    });
    for (int t = 0; t < kTrials; ++t) partials.at(cell, block)[t] = sums[t].total();
  });
  partials.total(job.out);
}

TH_INSTANTIATE_VECTORS(float)
TH_INSTANTIATE_VECTORS(double)

}  // namespace homo::cpu
