// What the voxels are made of: a material law, and fields that give the law's constants in each
// voxel.
//
// A law is a struct with these members:
//   kConstants   the number of material constants, in which the element matrix is linear
//   kParts       the systems in one vector field: 1 in elasticity, 3 in conduction
//   kLikesCubes  whether it has a shorter form of the arithmetic (kCube) for cubic voxels
//   Strain       the type of an element's deformation in one load case
//   strain()     computes that deformation from the values at the element's corners
//   is_odd()     whether a mirror changes the sign of a load case's unit strain
//   resist()     computes the internal forces for a deformation, each as factor * value
//   apply()      applies the element matrix to modes; a law derived from Solid does not need it
#pragma once

#include <type_traits>

#include "modes.h"

namespace homo {

// The index of entry (i, j) of a symmetric n x n matrix whose upper triangle is stored row by row.
TH_INLINE constexpr int upper(int n, int i, int j) {
  return i <= j ? i * n - i * (i + 1) / 2 + j : j * n - j * (j + 1) / 2 + i;
}

// A voxel's constants are the sum over the fields f of the field's value times row f of `table`. A
// law with one constant has one field and no table.
template <class T, class Law>
struct Medium {
  static constexpr int kCount = Law::kConstants;
  static constexpr bool kMixed = kCount > 1, kSolid = std::is_base_of_v<Solid<T>, Law>;

  Law law;
  const T* table = nullptr;  // [field, constant]
  int rows = 1;

  TH_INLINE int fields() const { return kMixed ? rows : 1; }

  // Sets the constants to the first field's contribution. `add` adds that of each other field.
  template <class V>
  TH_INLINE void set(V value, V (&constants)[kCount]) const {
    TH_UNROLL
    for (int m = 0; m < kCount; ++m) constants[m] = kMixed ? value * table[m] : value;
  }

  template <class V>
  TH_INLINE void add(int field, V value, V (&constants)[kCount]) const {
    TH_UNROLL
    for (int m = 0; m < kCount; ++m) constants[m] += value * table[field * kCount + m];
  }

  // The derivative with respect to a field, from the `derivatives` with respect to the constants.
  template <class V>
  TH_INLINE V along(int field, const V (&derivatives)[kCount]) const {
    if (!kMixed) return derivatives[0];
    V sum{};
    TH_UNROLL
    for (int m = 0; m < kCount; ++m) sum += derivatives[m] * table[field * kCount + m];
    return sum;
  }

  // Applies the element matrix to the modes u, plus the load case's unit strain if kStrained.
  template <bool kStrained, bool kCube, class V, class Case>
  TH_INLINE ModeForces<V> apply(const V (&u)[3][8], const V (&constants)[kCount],
                                Case load_case) const {
    if constexpr (kSolid) {
      const Deformation<V> d = law.template deform<kStrained>(u, load_case);
      Deformation<V> factor, value;
      law.template resist<kCube>(d, constants, factor, value);
      return law.template on_modes<kStrained, kCube>(factor, value, d);
    } else {
      return law.template apply<kStrained>(u, constants, load_case);
    }
  }

  // The internal forces for a deformation.
  template <class Strain, class V>
  TH_INLINE Strain resistance(const Strain& strain, const V (&constants)[kCount]) const {
    Strain factor, value;
    law.template resist<false>(strain, constants, factor, value);
    TH_UNROLL
    for (int m = 0; m < Strain::kSize; ++m) value[m] *= factor[m];
    return value;
  }

  // Adds the derivative of the mutual energy of p and q with respect to each constant.
  template <class Strain, class V>
  TH_INLINE void add_derivatives(const Strain& p, const Strain& q, V (&derivatives)[kCount]) const {
    if constexpr (kCount > 6) {
      law.add_derivatives(p, q, derivatives);
    } else {
      TH_UNROLL
      for (int m = 0; m < kCount; ++m) {
        V unit[kCount] = {};
        unit[m] += T(1);
        derivatives[m] += work(resistance(p, unit), q);
      }
    }
  }
};

// The matrix K of one multigrid level, for each system.
template <class T, class Law>
struct Operator {
  static constexpr int kParts = Law::kParts;

  Grid grid;
  Systems systems;
  Medium<T, Law> medium;
  const T* scale;          // [cell, field, x, y, z]
  bool is_coarse = false;  // a hint for the division of the work
};

}  // namespace homo
