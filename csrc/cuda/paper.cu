// The paper's multigrid scheme on a GPU, with one thread per node. It is a separate library, built
// when first used.
#include "../paper_ops.h"
#include "threads.cuh"
#include "torch_device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, TH_DISPATCH_KEY, m) {
  homo::PaperOps<homo::cuda::open>::implement(m);
}
