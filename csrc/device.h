// What a device must provide. cpu/ and cuda/ each declare a `Device` with these methods, and
// instantiate them for float and double.
//
// A system is one load case of one cell. `sums` receives a dot product for each system, as [cell,
// case], and is null if that is not needed. A pass that applies the unit strains (kStrained) writes
// [cell, case, 2], with the energy second. In conduction a vector field holds three systems
// (Law::kParts), so `sums` has three cases for each slot of the field.
#pragma once

#include "kernels/coarsen.h"
#include "kernels/cycle.h"
#include "kernels/design.h"
#include "kernels/energy.h"
#include "kernels/packed/mesh.h"
#include "kernels/vectors.h"

// The files that loop over elements are compiled twice: once for one isotropic material, and once
// with TH_PHASES for the other material laws. The second library is built when first used.
#ifdef TH_PHASES
#include "kernels/anisotropic.h"
#include "kernels/conductor.h"
#include "kernels/lame.h"
#define TH_FOR_LAWS_OF(X, T) X(T, Lame) X(T, Anisotropic) X(T, Conductor)
#else
#include "kernels/brick.h"
#define TH_FOR_LAWS_OF(X, T) X(T, Brick)
#endif
#define TH_FOR_LAWS(X) TH_FOR_LAWS_OF(X, float) TH_FOR_LAWS_OF(X, double)

#define TH_DEVICE_METHODS                                                                      \
  /* Runs a pass. A coarse-grid correction, if given, is first added to its input. */          \
  template <class T, class Law, class Pass>                                                    \
  void sweep(const Operator<T, Law>&, const Pass&, const Coarse<const T>& correction,          \
             double* sums) const;                                                              \
  template <class T, class Law>                                                                \
  void restrict_residual(const Operator<T, Law>&, const Residual<T>&, const Coarse<T>&) const; \
  template <class T>                                                                           \
  void prolong(const Prolongation<T>&) const;                                                  \
  /* Whether `small_cycle` should take these levels, the last `count` of a V-cycle. */         \
  template <class T, class Law>                                                                \
  bool are_small(const Level<T, Operator<T, Law>>*, int count) const;                          \
  template <class T, class Law>                                                                \
  void small_cycle(const Level<T, Operator<T, Law>>*, int count) const;                        \
  template <class T, class Law>                                                                \
  void stiffness(const Stiffness<T, Law>&) const;                                              \
  template <class T, class Law>                                                                \
  void sensitivity(const Sensitivity<T, Law>&) const;                                          \
  template <class T>                                                                           \
  void diagonal(const Diagonal<T>&) const;                                                     \
  template <class T>                                                                           \
  void coarsen(const Coarsening<T>&) const;                                                    \
  template <class T>                                                                           \
  void correlate(const Correlation<T>&) const;                                                 \
  /* Applies a pointwise update to the `length` values of each system. */                      \
  template <class T, class Update>                                                             \
  void update(const Systems&, int64_t length, const Update&, double* sums) const;              \
  /* As `update`, for conduction: each component of a cell's vector field is a system. */      \
  template <class T, class Update>                                                             \
  void update_components(const Systems&, const Grid&, const Update&, double* sums) const;      \
  template <class T>                                                                           \
  void trial_volumes(const TrialVolumes<T>&) const;                                            \
  /* Calls body(group, i, j, k) for every point, in any order. */                              \
  template <class Body>                                                                        \
  void for_points(const Box&, const Body&) const;                                              \
  /* Runs a row job on packed vectors; see kernels/packed/rows.h. */                           \
  template <class T, class Job>                                                                \
  void for_rows(const packed::Rows&, const Job&) const;                                        \
  /* Gives K x at each node of a packed mesh to a pass. */                                     \
  template <class T, class Law, class Pass>                                                    \
  void for_mesh(const packed::Rows&, const packed::Elements<T, Law>&, const Pass&) const;

#define TH_INSTANTIATE_SWEEP(T, Law, Pass)                                                        \
  template void Device::sweep(const Operator<T, Law<T>>&, const Pass<T>&, const Coarse<const T>&, \
                              double*) const;

#define TH_INSTANTIATE_PASSES(T, Law)                                                     \
  TH_INSTANTIATE_SWEEP(T, Law, Force)                                                     \
  TH_INSTANTIATE_SWEEP(T, Law, Product)                                                   \
  TH_INSTANTIATE_SWEEP(T, Law, Smooth)                                                    \
  template void Device::restrict_residual(const Operator<T, Law<T>>&, const Residual<T>&, \
                                          const Coarse<T>&) const;

#define TH_INSTANTIATE_SMALL_CYCLE(T, Law)                                          \
  template bool Device::are_small(const Level<T, Operator<T, Law<T>>>*, int) const; \
  template void Device::small_cycle(const Level<T, Operator<T, Law<T>>>*, int) const;

#define TH_INSTANTIATE_ENERGY(T, Law)                                 \
  template void Device::stiffness(const Stiffness<T, Law<T>>&) const; \
  template void Device::sensitivity(const Sensitivity<T, Law<T>>&) const;

#define TH_INSTANTIATE_COMPONENTS(T)                                                          \
  template void Device::update_components<T>(const Systems&, const Grid&, const Advance<T>&,  \
                                             double*) const;                                  \
  template void Device::update_components<T>(const Systems&, const Grid&, const Redirect<T>&, \
                                             double*) const;

#define TH_INSTANTIATE_STENCILS(T)                           \
  template void Device::diagonal(const Diagonal<T>&) const;  \
  template void Device::coarsen(const Coarsening<T>&) const; \
  template void Device::correlate(const Correlation<T>&) const;

#define TH_INSTANTIATE_VECTORS(T)                                                              \
  template void Device::update<T>(const Systems&, int64_t, const Advance<T>&, double*) const;  \
  template void Device::update<T>(const Systems&, int64_t, const Redirect<T>&, double*) const; \
  template void Device::trial_volumes(const TrialVolumes<T>&) const;
