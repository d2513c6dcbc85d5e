// Registers the CPU kernels of several phases and of conduction for the ops that ops.cpp declares.
#include "../phase_ops.h"
#include "device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  homo::PhaseOps<homo::cpu::open<homo::Tensor>>::implement(m);
}
