// Finding the corners of a mesh's elements among its nodes, without a table over the whole grid.
#pragma once

#include <algorithm>
#include <array>

#include "../kernels/grid.h"
#include "runs.h"

namespace homo::host {

// `nodes` are sorted flat indices in a grid with these axes, and `origins` names each element by
// the number of its corner 0. Fills the tables `corners` and `around` of kernels/packed/mesh.h. A
// corner that is not among the nodes gets -1.
inline void connect(const std::array<Axis, 3>& axes, int64_t count, const int64_t* nodes,
                    int64_t elements, const int64_t* origins, int32_t* corners, int32_t* around) {
  for_runs(count, [&](int64_t first, int64_t end) {
    std::fill(around + 8 * first, around + 8 * end, -1);
  });
  for_runs(elements, [&](int64_t first, int64_t end) {
    int64_t found[8] = {};  // the last element's corners: the next one's usually follow closely
    for (int64_t e = first; e < end; ++e) {
      int64_t flat[8] = {nodes[origins[e]]}, stride = 1;
      int folded = 0;
      for (int a = 2, bit = 1; a >= 0; stride *= axes[a--].nodes(), bit *= 2) {
        const int at = int(flat[0] / stride % axes[a].nodes()), step = axes[a].node(at + 1) - at;
        for (int k = 0; k < bit; ++k) flat[bit + k] = flat[k] + step * stride;
        folded |= step ? 0 : bit;
      }
      for (int k = 0; k < 8; ++k) {
        int64_t i = found[k];
        if (nodes[i] <= flat[k] && flat[k] <= nodes[smaller(i + 16, count - 1)]) {
          while (nodes[i] < flat[k]) ++i;
        } else {
          i = std::lower_bound(nodes, nodes + count - 1, flat[k]) - nodes;
        }
        found[k] = i;
        const bool there = nodes[i] == flat[k];
        corners[8 * e + k] = there ? int32_t(i) : -1;
        if (there && !(k & folded)) around[8 * i + k] = int32_t(e);
      }
    }
  });
}

}  // namespace homo::host
