// The ops of the main library, for any device. Each checks its arguments, and passes a description
// of the work to the Device that `open(tensor)` returns. Their plain torch versions in
// torch_homo/_backend/reference/ define what they compute.
#pragma once

#include "level_ops.h"

namespace homo {

// One isotropic material, scaled voxel by voxel: `element` is [lambda, mu, excess, hx, hy, hz].
struct OneMaterial {
  template <class T, class Body>
  static void visit(const Arguments&, const Floats& element, Body body) {
    check_element(element);
    body(Medium<T, Brick<T>>{Brick<T>(&element[0], &element[3])});
  }

  template <class Law>
  static Law with_edges(const Law&, const double* edges, const Floats& element) {
    return Law(&element[0], edges);
  }
};

template <auto open>
struct Ops {
  static void prolong(Tensor coarse, Tensor out, Ints coarse_boundary, Ints boundary) {
    with_type(out, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(out);
      const Grid grid = grid_of(out, boundary, true);
      const Systems systems{out.size(0), int(out.size(1)), 0};
      open(out).prolong(Prolongation<T>{
          grid, systems, coarse_of<const T>(args, coarse, coarse_boundary, grid, systems),
          args.field<T>(out, "out", systems, grid)});
    });
  }

  static void diagonal(Tensor scale, Tensor out, Floats jump, Ints boundary, MaybeTensor moved) {
    STD_TORCH_CHECK(jump.size() == 3, "torch_homo: expected a jump factor for each of 3 axes");
    with_type(scale, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(scale);
      const Grid grid = grid_of(scale, boundary);
      const int64_t cells = scale.size(0);
      open(scale).diagonal(
          Diagonal<T>{grid,
                      cells,
                      args.on_elements<const T>(scale, "scale", cells, grid),
                      args.on_elements<const T>(moved.value_or(scale), "moved", cells, grid),
                      args.on_nodes<T>(out, "out", cells, grid),
                      {T(jump[0]), T(jump[1]), T(jump[2])}});
    });
  }

  static void coarsen(Tensor scale, Tensor out) {
    with_type(scale, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(scale);
      const Ints periodic(3, kPeriodic);  // a mean over elements is the same for every boundary
      const Grid fine = grid_of(scale, periodic), coarse = grid_of(out, periodic);
      const int64_t cells = scale.size(0);
      check_coarser(fine, coarse);
      open(scale).coarsen(Coarsening<T>{fine, coarse, cells,
                                        args.on_elements<const T>(scale, "scale", cells, fine),
                                        args.on_elements<T>(out, "out", cells, coarse)});
    });
  }

  static void advance(MaybeTensor u, Tensor r, Tensor p, Tensor q, Tensor sums, Tensor top,
                      Tensor bottom, MaybeTensor active) {
    with_type(r, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(r);
      const Grid grid = grid_of(r, Ints(3, kPeriodic), true);
      const Systems systems = args.only(active, {r.size(0), int(r.size(1)), 0});
      const Advance<T> update{
          args.field<T>(u, "u", systems, grid), args.field<T>(r, "r", systems, grid),
          args.field<const T>(p, "p", systems, grid), args.field<const T>(q, "q", systems, grid),
          args.ratio(top, bottom, systems)};
      open(r).template update<T>(systems, 3 * grid.nodes(), update,
                                 args.per_system(sums, "sums", systems));
    });
  }

  static void redirect(Tensor p, Tensor z, Tensor top, Tensor bottom, MaybeTensor active) {
    with_type(p, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(p);
      const Grid grid = grid_of(p, Ints(3, kPeriodic), true);
      const Systems systems = args.only(active, {p.size(0), int(p.size(1)), 0});
      const Redirect<T> update{args.field<T>(p, "p", systems, grid),
                               args.field<const T>(z, "z", systems, grid),
                               args.ratio(top, bottom, systems)};
      open(p).template update<T>(systems, 3 * grid.nodes(), update, nullptr);
    });
  }

  static void correlate(Tensor field, Tensor taps, Tensor out, Ints boundary) {
    STD_TORCH_CHECK(taps.dim() == 3 && taps.numel() % 2 == 1,
                    "torch_homo: taps must have an odd size along each of 3 axes");
    with_type(field, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(field);
      const Grid grid = grid_of(field, boundary);
      const int64_t cells = field.size(0), nx = taps.size(0), ny = taps.size(1), nz = taps.size(2);
      const Correlation<T> job{grid,
                               cells,
                               args.on_elements<const T>(field, "field", cells, grid),
                               args.array<const T>(taps, "taps", {nx, ny, nz}),
                               {int(nx / 2), int(ny / 2), int(nz / 2)},
                               args.on_elements<T>(out, "out", cells, grid)};
      check_apart(job.field, job.out);
      open(field).correlate(job);
    });
  }

  static void trial_volumes(Tensor gain, Tensor low, Tensor high, Tensor multipliers, Tensor out) {
    STD_TORCH_CHECK(gain.dim() == 2, "torch_homo: expected a gain [cell, voxel]");
    with_type(gain, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(gain);
      const int64_t cells = gain.size(0), voxels = gain.size(1);
      open(gain).trial_volumes(
          TrialVolumes<T>{cells, voxels, args.array<const T>(gain, "gain", {cells, voxels}),
                          args.array<const T>(low, "low", {cells, voxels}),
                          args.array<const T>(high, "high", {cells, voxels}),
                          args.array<const double>(multipliers, "multipliers", {cells, kTrials}),
                          args.array<double>(out, "out", {cells, kTrials})});
    });
  }

  template <class Library>
  static void implement(Library& library) {
    LevelOps<open, OneMaterial, Floats>::implement(library, "");
    library.impl("prolong", TORCH_BOX(&prolong));
    library.impl("diagonal", TORCH_BOX(&diagonal));
    library.impl("coarsen", TORCH_BOX(&coarsen));
    library.impl("advance", TORCH_BOX(&advance));
    library.impl("redirect", TORCH_BOX(&redirect));
    library.impl("correlate", TORCH_BOX(&correlate));
    library.impl("trial_volumes", TORCH_BOX(&trial_volumes));
  }
};

}  // namespace homo
