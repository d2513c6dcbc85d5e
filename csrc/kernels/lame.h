// The material law of several isotropic phases. Its constants are a voxel's lambda and mu, and its
// excess bulk modulus. That resists only the element's mean change of volume, so that a nearly
// incompressible material does not lock.
#pragma once

#include "medium.h"

namespace homo {

template <class T>
struct Lame : Solid<T> {
  static constexpr int kConstants = 3;
  static constexpr bool kLikesCubes = true;

  // The entries of the element matrix, per unit of lambda or of mu.
  T lambda_normal[3], lambda_bend[3][2], lambda_across[3], lambda_warp[3];
  T mu_normal[3], mu_shear[3], mu_bend[3][2], mu_twist[3][3], mu_warp[3];

  explicit Lame(const double* h) : Solid<T>(h) {
    const double volume = h[0] * h[1] * h[2], g[3] = {0.25 / h[0], 0.25 / h[1], 0.25 / h[2]};
    const auto m = [&](int a, int b) { return volume * g[a] * g[b]; };
    for (int a = 0; a < 3; ++a) {
      const int other[2] = {(a + 1) % 3, (a + 2) % 3}, b = other[0], c = other[1];
      lambda_normal[a] = T(m(a, 0));
      for (int t = 0; t < 3; ++t) {
        mu_twist[a][t] = T((t == a ? m(b, b) + m(c, c) : m(a, t)) / 3);
      }
      for (int t = 0; t < 2; ++t) {
        lambda_bend[a][t] = T(m(other[t], other[t]) / 3);
        mu_bend[a][t] = T((2 * m(other[t], other[t]) + m(a, a)) / 3);
      }
      lambda_across[a] = T(m(b, c) / 3);
      lambda_warp[a] = T(m(a, a) / 9);
      mu_normal[a] = T(2 * m(a, a));
      mu_shear[a] = T(m(c, c));
      mu_warp[a] = T((2 * m(a, a) + m(b, b) + m(c, c)) / 9);
    }
  }

  template <bool kCube, class V>
  TH_INLINE void resist(const Deformation<V>& d, const V (&constants)[3], Deformation<V>& factor,
                        Deformation<V>& f) const {
    const V lambda = constants[0], mu = constants[1], one = V{} + T(1);
    const V pressure = (lambda + constants[2]) * this->template dilatation<kCube>(d);
    const auto row = [](const T(&entries)[3], const V(&x)[3]) TH_LAMBDA {
      return entries[0] * x[0] + entries[1] * x[1] + entries[2] * x[2];
    };
    const V twists = d.twist[0] + d.twist[1] + d.twist[2];
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int own = kCube ? 0 : a;
      factor.normal[a] = one;
      f.normal[a] = mu_normal[own] * mu * d.normal[a] + lambda_normal[own] * pressure;
      factor.shear[a] = mu_shear[own] * mu;
      f.shear[a] = d.shear[a];
      TH_UNROLL
      for (int t = 0; t < 2; ++t) {
        const int side = kCube ? 0 : t;
        const V bending = lambda_bend[own][side] * lambda + mu_bend[own][side] * mu;
        factor.bend[a][t] = one;
        f.bend[a][t] = bending * d.bend[a][t] + lambda_across[own] * lambda * d.bend[a][1 - t];
      }
      factor.twist[a] = kCube ? mu_twist[0][1] * mu : mu;
      f.twist[a] = kCube ? d.twist[a] + twists : row(mu_twist[a], d.twist);
      factor.warp[a] = lambda_warp[own] * lambda + mu_warp[own] * mu;
      f.warp[a] = d.warp[a];
    }
  }
};

}  // namespace homo
