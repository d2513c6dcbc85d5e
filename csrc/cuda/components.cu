// CG's vector updates for conduction on a GPU. Each component of a vector field is a system. A
// block takes a run of consecutive nodes of one component in one x-plane.
#include "threads.cuh"

namespace homo::cuda {
namespace {

template <class T, class Update>
__global__ void __launch_bounds__(kBlock)
    components_kernel(const Systems systems, const Box box, const unsigned runs, Update update,
                      double* partials) {
  const unsigned plane = blockIdx.x / runs, system = plane / box.nx;
  if (!systems.runs(system)) return skip(partials, 1);
  const int64_t first = int64_t(plane % box.nx) * 3 * box.plane();
  update.select(system / 3, system % 3, system);
  const double sums[1] = {update_run<T>(update, blockIdx.x % runs, box.plane(), [&](int at) {
    return first + at + 2 * (at - at % box.nz);
  })};
  if (partials) shared<BlockSums<1>>().write<1>(sums, partials + blockIdx.x);
}

}  // namespace

template <class T, class Update>
void Device::update_components(const Systems& systems, const Grid& grid, const Update& update,
                               double* sums) const {
  const Box box = nodes_of(systems.count(), grid);
  const int64_t runs = ceil_div(box.plane(), kRun);
  reduce(box.groups, box.nx * runs, 1, sums, [&](double* partials) {
    launch(components_kernel<T, Update>, box.groups * box.nx * runs, kThreads, sizeof(BlockSums<1>),
           systems, box, unsigned(runs), update, partials);
  });
}

TH_INSTANTIATE_COMPONENTS(float)
TH_INSTANTIATE_COMPONENTS(double)

}  // namespace homo::cuda
