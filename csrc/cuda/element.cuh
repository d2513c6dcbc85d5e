// The forces that one thread's element puts on its corners.
#pragma once

#include "threads.cuh"

namespace homo::cuda {

template <class T>
struct CornerForces {
  T at[3][2][2][2];  // [component, dx, dy, dz]
  T energy[kMaxParts];
};

// `corner(c, dx, dy, dz)` gives the element's displacements.
template <bool kStrained, class T, class Law, class Corner>
__device__ __forceinline__ CornerForces<T> corner_forces(const Medium<T, Law>& medium,
                                                         const T (&constants)[Law::kConstants],
                                                         int load_case, Corner corner) {
  T modes[3][8];
  TH_UNROLL
  for (int c = 0; c < 3; ++c)
    corner_modes([&](int dx, int dy, int dz) { return corner(c, dx, dy, dz); }, modes[c]);
  const auto on_modes = medium.template apply<kStrained, false>(modes, constants, load_case);
  CornerForces<T> out;
  TH_UNROLL
  for (int c = 0; c < 3; ++c) {
    T faces[2][4] = {};
    face_forces(on_modes, c, faces[0], faces[1]);
    TH_UNROLL
    for (int t = 0; t < 4; ++t) {  // the transpose of `face_modes`
      const int dy = t / 2, dz = t % 2;
      const T(&face)[4] = faces[dy];
      const T sum = dz ? face[0] + face[2] : face[0] - face[2];
      const T step = dz ? face[1] + face[3] : face[1] - face[3];
      out.at[c][0][dy][dz] = sum - step;
      out.at[c][1][dy][dz] = sum + step;
    }
    if (kStrained && c < Law::kParts) out.energy[c] = on_modes.energy[c];
  }
  return out;
}

}  // namespace homo::cuda
