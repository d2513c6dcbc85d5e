// Registers the CUDA kernels of several phases and of conduction for the ops that ops.cpp declares.
#include "../phase_ops.h"
#include "torch_device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, TH_DISPATCH_KEY, m) {
  homo::PhaseOps<homo::cuda::open>::implement(m);
}
