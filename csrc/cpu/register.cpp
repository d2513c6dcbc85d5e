// Registers the main CPU kernels for the ops that ops.cpp declares.
#include "../ops.h"
#include "device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  homo::Ops<homo::cpu::open<homo::Tensor>>::implement(m);
}
