// Adds the CPU kernels of several phases and of conduction to the schemas of ops.cpp.
#include "../phase_ops.h"
#include "device.h"

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  homo::PhaseOps<homo::cpu::open<homo::Tensor>>::implement(m);
}
