// Registers the main CUDA kernels for the ops that ops.cpp declares. The CPU library, which holds
// ops.cpp, must be loaded first. The .cu files of this library include no torch headers, which
// keeps nvcc fast.
#include "../ops.h"
#include "torch_device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, TH_DISPATCH_KEY, m) {
  homo::Ops<homo::cuda::open>::implement(m);
}
