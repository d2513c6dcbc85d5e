// CG's vector updates for conduction on the CPU. Each component of a vector field is a system.
#include "device.h"
#include "threads.h"

namespace homo::cpu {

template <class T, class Update>
void Device::update_components(const Systems& systems, const Grid& grid, const Update& whole,
                               double* sums) const {
  const int64_t cells = systems.cells;
  const int n = grid.z.nodes();
  Partials partials(cells, grid.x.nodes(), 3);
  for_planes(cells, grid.x.nodes(), 3 * cells * grid.nodes() / 8, [&](Scratch&) {
    return [&](int64_t cell, int i) {
      Update updates[3] = {whole, whole, whole};
      Sum<T> sum[3];
      for (int c = 0; c < 3; ++c) updates[c].select(cell, c, 3 * cell + c);
      for (int j = 0; j < grid.y.nodes(); ++j) {
        const int64_t first = grid.node_row(i, j).vector;
        for (int c = 0; c < 3; ++c) {
          if (!systems.runs(3 * cell + c)) continue;
          const Update update = updates[c];
          Vec<T> row{};
          for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
            row += update.write(lanes, first + k, update.compute(lanes, first + k));
          });
          sum[c].add(row);
        }
      }
      for (int c = 0; c < 3; ++c) partials.at(cell, i)[c] = sum[c].total();
    };
  });
  partials.total(sums);
}

TH_INSTANTIATE_COMPONENTS(float)
TH_INSTANTIATE_COMPONENTS(double)

}  // namespace homo::cpu
