// The material law of anisotropic elastic phases. Its constants are the upper triangle of a voxel's
// 6 x 6 stiffness, and then the excess bulk modulus of lame.h.
//
// Within an element the strain is a sum of 7 orthogonal terms: the mean (term 0), a term that is
// linear along axis a (1 + a), and a term that is bilinear in the two other axes (4 + a). The
// element's energy is the sum of the terms' energies.
#pragma once

#include <cmath>

#include "medium.h"

namespace homo {

template <class T>
struct Anisotropic : Solid<T> {
  static constexpr int kConstants = 22, kExcess = 21;
  static constexpr bool kLikesCubes = false;

  T g[3][3];  // [degree, axis]: a unit mode's gradient, times the L2 norm of a term of that degree

  explicit Anisotropic(const double* h) : Solid<T>(h) {
    for (int t = 0; t < 9; ++t) {
      g[t / 3][t % 3] = T(0.25 / h[t % 3] * std::sqrt(h[0] * h[1] * h[2] / std::pow(3, t / 3)));
    }
  }

  // Whether Voigt component i of a strain term can be non-zero.
  TH_INLINE static constexpr bool has(int term, int i) {
    return term < 4 ? i != term - 1 : i < 3 ? i == term - 4 : i - 3 != term - 4;
  }

  // Visits each non-zero of the linear map from the deformation d to the strain terms e, by calling
  // link(component of e, coefficient, member of d).
  template <class Terms, class Members, class Link>
  TH_INLINE void for_links(Terms& e, Members& d, Link link) const {
    TH_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, c = (a + 2) % 3;
      link(e[0][a], g[0][a], d.normal[a]);
      link(e[0][3 + a], g[0][c], d.shear[a]);
      link(e[1 + a][b], g[1][b], d.bend[a][0]);
      link(e[1 + a][c], g[1][c], d.bend[a][1]);
      link(e[1 + a][3 + a], g[1][c], d.twist[b]);
      link(e[1 + a][3 + a], g[1][b], d.twist[c]);
      link(e[1 + a][3 + b], g[1][c], d.bend[c][0]);
      link(e[1 + a][3 + c], g[1][b], d.bend[b][1]);
      link(e[4 + a][a], g[2][a], d.warp[a]);
      link(e[4 + a][3 + b], g[2][a], d.warp[c]);
      link(e[4 + a][3 + c], g[2][a], d.warp[b]);
    }
  }

  template <class V>
  TH_INLINE void add_terms(const Deformation<V>& d, V (&e)[7][6]) const {
    for_links(e, d, [](V& strain, T by, const V& member) TH_LAMBDA { strain += by * member; });
  }

  template <class V>
  TH_INLINE static V mean_dilatation(const V (&e)[7][6]) {
    return e[0][0] + e[0][1] + e[0][2];
  }

  // Calls visit(term, i, j) for each pair of components of each term.
  template <class Visit>
  TH_INLINE static void for_pairs(Visit visit) {
    TH_UNROLL
    for (int term = 0; term < 7; ++term) {
      TH_UNROLL
      for (int i = 0; i < 6; ++i) {
        TH_UNROLL
        for (int j = 0; j < 6; ++j) {
          if (has(term, i) && has(term, j)) visit(term, i, j);
        }
      }
    }
  }

  template <bool kCube, class V>
  TH_INLINE void resist(const Deformation<V>& d, const V (&C)[kConstants], Deformation<V>& factor,
                        Deformation<V>& f) const {
    V e[7][6] = {}, s[7][6] = {};
    add_terms(d, e);
    for_pairs([&](int t, int i, int j) TH_LAMBDA { s[t][i] += C[upper(6, i, j)] * e[t][j]; });
    const V pressure = C[kExcess] * mean_dilatation(e);
    TH_UNROLL
    for (int a = 0; a < 3; ++a) s[0][a] += pressure;
    TH_UNROLL
    for (int m = 0; m < f.kSize; ++m) {
      factor[m] = V{} + T(1);
      f[m] = V{};
    }
    for_links(s, f, [](const V& stress, T by, V& member) TH_LAMBDA { member += by * stress; });
  }

  template <class V>
  TH_INLINE void add_derivatives(const Deformation<V>& p, const Deformation<V>& q,
                                 V (&derivatives)[kConstants]) const {
    V e[7][6] = {}, f[7][6] = {};
    add_terms(p, e);
    add_terms(q, f);
    for_pairs([&](int t, int i, int j)
                  TH_LAMBDA { derivatives[upper(6, i, j)] += e[t][i] * f[t][j]; });
    derivatives[kExcess] += mean_dilatation(e) * mean_dilatation(f);
  }
};

}  // namespace homo
