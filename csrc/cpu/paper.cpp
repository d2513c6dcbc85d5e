// The paper's multigrid scheme on the CPU. It works node by node, and is threaded but not
// vectorized. It is a separate library, built when first used.
#include "../paper_ops.h"
#include "device.h"
#include "threads.h"

namespace homo::cpu {

template <class Body>
void Device::for_points(const Box& box, const Body& body) const {
  // The work is counted in voxels of a vectorized pass, and a point costs about 32 of those.
  for_planes(box.groups, box.nx, 32 * box.groups * box.nx * box.plane(), [&](Scratch&) {
    return [&](int64_t group, int i) {
      for (int j = 0; j < box.ny; ++j) {
        for (int k = 0; k < box.nz; ++k) body(group, i, j, k);
      }
    };
  });
}

}  // namespace homo::cpu

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  homo::PaperOps<homo::cpu::open<homo::Tensor>>::implement(m);
}
