// The ops of the paper's multigrid scheme, for any device. Their plain torch versions in
// torch_homo/_backend/reference/ define what they compute.
#pragma once

#include <torch/csrc/stable/library.h>

#include "arguments.h"
#include "kernels/galerkin.h"
#include "kernels/gauss_seidel.h"

namespace homo {

template <auto open>
struct PaperOps {
  static Nesting nesting_of(const Grid& fine, const Ints& ratios) {
    const auto valid = [](int64_t ratio) { return ratio >= 1 && ratio <= 4; };
    STD_TORCH_CHECK(ratios.size() == 3 && std::all_of(ratios.begin(), ratios.end(), valid),
                    "torch_homo: expected a ratio from 1 to 4 for each of 3 axes");
    return {{fine.x, int(ratios[0])}, {fine.y, int(ratios[1])}, {fine.z, int(ratios[2])}};
  }

  template <class T>
  static StoredRows<T> rows_of(const Arguments& args, const Tensor& factors, const Tensor& stencil,
                               int64_t cells, const Grid& grid) {
    const std::initializer_list<int64_t> shape = {cells, grid.x.nodes(), grid.y.nodes(), 243,
                                                  grid.z.nodes()};
    const int bytes = int(stencil.element_size());
    void* const entries =
        bytes == 2   ? static_cast<void*>(args.array<Half>(stencil, "stencil", shape))
        : bytes == 4 ? static_cast<void*>(args.array<float>(stencil, "stencil", shape))
                     : args.array<double>(stencil, "stencil", shape);
    return {args.on_nodes<T>(factors, "the stencil's scale", cells, grid), entries, bytes};
  }

  template <class T>
  static Elasticity<T> elasticity_of(const Floats& element, const Grid& grid) {
    check_element(element);
    return {element.data(), grid};
  }

  static void gauss_seidel(Tensor scale, MaybeTensor stencil, Tensor b, Tensor x, bool reverse,
                           Ints boundary, Ints cases, Floats element) {
    with_type(x, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(x);
      const Grid grid = grid_of(x, boundary, true);
      const Systems systems = systems_of(x.size(0), cases);
      const auto sweep = [&](const auto& rows) {
        GaussSeidel<T, std::decay_t<decltype(rows)>> step{
            grid, systems, rows, args.field<const T>(b, "b", systems, grid),
            args.field<T>(x, "x", systems, grid)};
        const auto device = open(x);
        for (int turn = 0; turn < 27; ++turn) {
          const int colour = reverse ? 26 - turn : turn;
          const Colour p(grid.x, colour / 9), q(grid.y, colour / 3 % 3), r(grid.z, colour % 3);
          step.first[0] = p.first, step.first[1] = q.first, step.first[2] = r.first;
          if (p.count && q.count && r.count)
            device.for_points({systems.count(), p.count, q.count, r.count}, step);
        }
      };
      if (stencil) return sweep(rows_of<T>(args, scale, *stencil, systems.cells, grid));
      sweep(ElementRows<T>(args.on_elements<const T>(scale, "scale", systems.cells, grid),
                           elasticity_of<T>(element, grid)));
    });
  }

  static void stencil_residual(Tensor scale, Tensor stencil, Tensor b, Tensor x, Tensor out,
                               Ints boundary, Ints cases) {
    with_type(x, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(x);
      const Grid grid = grid_of(x, boundary, true);
      const Systems systems = systems_of(x.size(0), cases);
      const StencilResidual<T> job{grid,
                                   systems,
                                   rows_of<T>(args, scale, stencil, systems.cells, grid),
                                   args.field<const T>(b, "b", systems, grid),
                                   args.field<const T>(x, "x", systems, grid),
                                   args.field<T>(out, "out", systems, grid)};
      check_apart(job.x.data, job.out.data);
      open(x).for_points(nodes_of(systems.count(), grid), job);
    });
  }

  static void galerkin(Tensor scale, MaybeTensor stencil, Tensor coarse_scale,
                       Tensor coarse_stencil, Ints ratios, Ints boundary, Floats element) {
    with_type(scale, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(scale);
      const Grid fine = grid_of(scale, boundary, stencil.has_value());
      const Nesting nesting = nesting_of(fine, ratios);
      const int64_t cells = scale.size(0);
      const auto assemble = [&](const auto& source) {
        Galerkin<T, std::decay_t<decltype(source)>> job{
            nesting, source,
            rows_of<T>(args, coarse_scale, coarse_stencil, cells, nesting.coarse()), true};
        const auto device = open(scale);
        device.for_points(nodes_of(cells, nesting.coarse()), job);
        job.first_pass = false;
        device.for_points(nodes_of(26 * cells, nesting.coarse()), job);
      };
      if (stencil) return assemble(FromStencil<T>{rows_of<T>(args, scale, *stencil, cells, fine)});
      assemble(FromElements<T>{args.on_elements<const T>(scale, "scale", cells, fine),
                               elasticity_of<T>(element, fine)});
    });
  }

  static void nested_restrict(Tensor fine, Tensor coarse, Ints ratios, Ints boundary, Ints cases) {
    with_type(fine, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(fine);
      const Nesting nesting = nesting_of(grid_of(fine, boundary, true), ratios);
      const Systems systems = systems_of(fine.size(0), cases);
      open(fine).for_points(
          nodes_of(systems.count(), nesting.coarse()),
          NestedRestriction<T>{nesting, systems,
                               args.field<const T>(fine, "fine", systems, nesting.fine()),
                               args.field<T>(coarse, "coarse", systems, nesting.coarse())});
    });
  }

  static void nested_prolong(Tensor coarse, Tensor fine, Ints ratios, Ints boundary) {
    with_type(fine, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(fine);
      const Nesting nesting = nesting_of(grid_of(fine, boundary, true), ratios);
      const Systems systems{fine.size(0), int(fine.size(1)), 0};
      open(fine).for_points(
          nodes_of(systems.count(), nesting.fine()),
          NestedProlongation<T>{nesting, systems,
                                args.field<const T>(coarse, "coarse", systems, nesting.coarse()),
                                args.field<T>(fine, "fine", systems, nesting.fine())});
    });
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("gauss_seidel", TORCH_BOX(&gauss_seidel));
    library.impl("stencil_residual", TORCH_BOX(&stencil_residual));
    library.impl("galerkin", TORCH_BOX(&galerkin));
    library.impl("nested_restrict", TORCH_BOX(&nested_restrict));
    library.impl("nested_prolong", TORCH_BOX(&nested_prolong));
  }
};

}  // namespace homo
