// The material law of one isotropic material. Its only constant is a voxel's scale.
#pragma once

#include "medium.h"

namespace homo {

// In the basis of Deformation, the element matrix is block diagonal. Each block is stored as a
// diagonal, `stiffness`, times the identity plus couplings. A cubic voxel (kCube) has the same
// coefficients along each axis, which saves a sixth of the arithmetic.
template <class T>
struct Brick : Solid<T> {
  static constexpr int kConstants = 1;
  static constexpr bool kLikesCubes = true;

  Deformation<T> stiffness;
  T bend[3][2], twist[3][2];  // couplings of axis a to axes a + 1 and a + 2
  T pressure[3], cube_twist;

  // `material` has the three constants of lame.h, and h[3] are the voxel's edge lengths.
  Brick(const double* material, const double* h) : Solid<T>(h) {
    const double lambda = material[0], mu = material[1], mean_lambda = lambda + material[2];
    const double volume = h[0] * h[1] * h[2], axial = lambda + 2 * mu;
    const double g[3] = {0.25 / h[0], 0.25 / h[1], 0.25 / h[2]};  // gradient of a unit mode
    const double linear = volume / 3, bilinear = volume / 9;      // integrals of t^2 and s^2 t^2
    for (int a = 0; a < 3; ++a) {
      const int other[2] = {(a + 1) % 3, (a + 2) % 3}, b = other[0], c = other[1];
      const double across = mu * (g[b] * g[b] + g[c] * g[c]);
      for (int t = 0; t < 2; ++t) {
        const double gt = g[other[t]], bending = axial * gt * gt + mu * g[a] * g[a];
        twist[a][t] = T(mu * g[a] * gt / across);
        bend[a][t] = T(lambda * g[b] * g[c] / bending);
        stiffness.bend[a][t] = T(linear * bending);
      }
      pressure[a] = T(mean_lambda * g[0] / (2 * mu * g[a]));
      stiffness.normal[a] = T(volume * 2 * mu * g[a] * g[a]);
      stiffness.shear[a] = T(volume * mu * g[c] * g[c]);
      stiffness.twist[a] = T(linear * across);
      stiffness.warp[a] = T(bilinear * (axial * g[a] * g[a] + across));
    }
    cube_twist = T(linear * mu * g[0] * g[0]);
  }

  template <bool kCube, class V>
  TH_INLINE void resist(const Deformation<V>& d, const V (&constants)[1], Deformation<V>& factor,
                        Deformation<V>& f) const {
    const V scale = constants[0], trace = this->template dilatation<kCube>(d);
    const V twists = d.twist[0] + d.twist[1] + d.twist[2];
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, c = (a + 2) % 3, own = kCube ? 0 : a;
      f.normal[a] = d.normal[a] + pressure[own] * trace;
      f.twist[a] = kCube ? d.twist[a] + twists
                         : d.twist[a] + twist[a][0] * d.twist[b] + twist[a][1] * d.twist[c];
      f.shear[a] = d.shear[a];
      f.warp[a] = d.warp[a];
      f.bend[a][0] = d.bend[a][0] + bend[own][0] * d.bend[a][1];
      f.bend[a][1] = d.bend[a][1] + bend[own][!kCube] * d.bend[a][0];
      factor.normal[a] = stiffness.normal[own] * scale;
      factor.twist[a] = (kCube ? cube_twist : stiffness.twist[a]) * scale;
      factor.shear[a] = stiffness.shear[own] * scale;
      factor.warp[a] = stiffness.warp[own] * scale;
      factor.bend[a][0] = stiffness.bend[own][0] * scale;
      factor.bend[a][1] = stiffness.bend[own][!kCube] * scale;
    }
  }
};

}  // namespace homo
