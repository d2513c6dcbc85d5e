// The ops that loop over the elements of one multigrid level, for any device and material law.
#pragma once

#include <torch/csrc/stable/library.h>

#include <string>

#include "arguments.h"

namespace homo {

template <class T>
Coarse<T> coarse_of(const Arguments& args, const MaybeTensor& field, const Ints& boundary,
                    const Grid& fine, const Systems& systems) {
  if (!field) return {};
  const Grid grid = grid_of(*field, boundary, true);
  check_coarser(fine, grid);
  return {grid, args.field<T>(field, "coarse", systems, grid)};
}

// `Element...` are the types of an op's last arguments, which describe the materials and the
// voxel's edges. `Materials::visit` builds a Medium from them.
template <auto open, class Materials, class... Element>
struct LevelOps {
  // Checks the arguments that define K, and calls body(T{}, args, op) with T the scalar type.
  template <class Body>
  static void with_operator(const Tensor& scale, const Ints& boundary, const Ints& cases,
                            const Element&... element, Body body) {
    with_type(scale, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(scale);
      const Grid grid = grid_of(scale, boundary);
      const Systems systems = systems_of(scale.size(0), cases);
      Materials::template visit<T>(args, element..., [&](const auto& medium) {
        const T* const fields = args.fields<const T>(scale, "scale", systems.cells, medium, grid);
        body(zero, args, Operator<T, decltype(medium.law)>{grid, systems, medium, fields});
      });
    });
  }

  // Checks the arguments that define a solution, and calls body(T{}, args, solution).
  template <class Body>
  static void with_solution(const Tensor& u, const Ints& boundary, const Ints& cases,
                            const Element&... element, Body body) {
    with_type(u, [&](auto zero) {
      using T = decltype(zero);
      const Arguments args(u);
      const Grid grid = grid_of(u, boundary, true);
      const Systems systems = systems_of(u.size(0), cases);
      Materials::template visit<T>(args, element..., [&](const auto& medium) {
        const Solution<T, decltype(medium.law)> solution{
            grid, systems, medium, args.field<const T>(u, "u", systems, grid)};
        STD_TORCH_CHECK(solution.cases() <= kMaxCases, "torch_homo: too many load cases");
        body(zero, args, solution);
      });
    });
  }

  static void force(Tensor scale, MaybeTensor u, Tensor out, Tensor sums, Ints boundary, Ints cases,
                    Element... element) {
    with_operator(
        scale, boundary, cases, element..., [&]<class T>(T, const Arguments& args, const auto& op) {
          const Force<T> pass{args.field<const T>(u, "u", op.systems, op.grid),
                              args.field<T>(out, "out", op.systems, op.grid)};
          check_apart(pass.u.data, pass.out.data);
          const int count = op.systems.cases * op.kParts;
          open(scale).sweep(op, pass, {},
                            args.array<double>(sums, "sums", {op.systems.cells, count, 2}));
        });
  }

  static void product(Tensor scale, Tensor x, Tensor out, Tensor sums, Ints boundary, Ints cases,
                      Element... element) {
    with_operator(
        scale, boundary, cases, element..., [&]<class T>(T, const Arguments& args, const auto& op) {
          const Product<T> pass{args.field<const T>(x, "x", op.systems, op.grid),
                                args.field<T>(out, "out", op.systems, op.grid)};
          check_apart(pass.x.data, pass.out.data);
          open(scale).sweep(op, pass, {}, args.per_system(sums, "sums", op.systems, op.kParts));
        });
  }

  // Makes all Jacobi steps in one call, since on a small grid a call from Python costs more than a
  // step.
  static void smooth(Tensor scale, Tensor inverse_diagonal, Tensor b, Tensor x, Tensor spare,
                     MaybeTensor coarse, MaybeTensor sums, Floats weights, bool from_zero,
                     Ints coarse_boundary, Ints boundary, Ints cases, Element... element) {
    STD_TORCH_CHECK(weights.size() % 3 == 0 && weights.size() >= (from_zero ? 6 : 3),
                    "torch_homo: expected 3 weights a step, and at least two steps from zero");
    with_operator(
        scale, boundary, cases, element..., [&]<class T>(T, const Arguments& args, const auto& op) {
          Field<T> from = args.field<T>(x, "x", op.systems, op.grid);
          Field<T> to = args.field<T>(spare, "spare", op.systems, op.grid);
          Smooth<T> pass{args.on_nodes<const T>(inverse_diagonal, "inverse_diagonal",
                                                op.systems.cells, op.grid),
                         args.field<const T>(b, "b", op.systems, op.grid)};
          auto correction = coarse_of<const T>(args, coarse, coarse_boundary, op.grid, op.systems);
          double* const dots = args.per_system(sums, "sums", op.systems, op.kParts);
          check_apart(from.data, to.data);
          const auto device = open(scale);
          std::copy_n(weights.begin(), 3, pass.first);
          for (size_t next = from_zero ? 3 : 0; next < weights.size(); next += 3) {
            std::copy_n(weights.begin() + next, 3, pass.weight);
            pass.x = from_zero && next == 3 ? Field<const T>{} : from.read_only();
            pass.out = to;
            device.sweep(op, pass, correction, next + 3 == weights.size() ? dots : nullptr);
            correction = {};
            std::swap(from, to);
          }
        });
  }

  static void restrict_residual(Tensor scale, Tensor b, MaybeTensor x, Tensor work, Tensor coarse,
                                Ints coarse_boundary, Ints boundary, Ints cases,
                                Element... element) {
    with_operator(scale, boundary, cases, element...,
                  [&]<class T>(T, const Arguments& args, const auto& op) {
                    const Residual<T> pass{{args.field<const T>(x, "x", op.systems, op.grid),
                                            args.field<T>(work, "work", op.systems, op.grid)},
                                           args.field<const T>(b, "b", op.systems, op.grid)};
                    check_apart(pass.x.data, pass.out.data);
                    open(scale).restrict_residual(
                        op, pass, coarse_of<T>(args, coarse, coarse_boundary, op.grid, op.systems));
                  });
  }

  static void stiffness(Tensor scale, Tensor u, Tensor out, Ints boundary, Ints cases,
                        Element... element) {
    with_solution(
        u, boundary, cases, element...,
        [&]<class T, class Law>(T, const Arguments& args, const Solution<T, Law>& solution) {
          const int64_t cells = solution.systems.cells, n = solution.cases();
          open(u).stiffness(Stiffness<T, Law>{
              solution, args.fields<const T>(scale, "scale", cells, solution.medium, solution.grid),
              args.array<double>(out, "out", {cells, n, n})});
        });
  }

  static void sensitivity(Tensor inverse_diagonal, Tensor u, Tensor weights, Tensor out,
                          Ints boundary, Ints cases, Element... element) {
    with_solution(
        u, boundary, cases, element...,
        [&]<class T, class Law>(T, const Arguments& args, const Solution<T, Law>& solution) {
          const int64_t cells = solution.systems.cells, n = solution.cases();
          open(u).sensitivity(Sensitivity<T, Law>{
              solution,
              args.on_nodes<const T>(inverse_diagonal, "inverse_diagonal", cells, solution.grid),
              args.array<const double>(weights, "weights", {cells, n, n}),
              args.fields<T>(out, "out", cells, solution.medium, solution.grid)});
        });
  }

  template <class Library>
  static void implement(Library& library, const std::string& prefix) {
    library.impl((prefix + "force").c_str(), TORCH_BOX(&force));
    library.impl((prefix + "product").c_str(), TORCH_BOX(&product));
    library.impl((prefix + "smooth").c_str(), TORCH_BOX(&smooth));
    library.impl((prefix + "restrict_residual").c_str(), TORCH_BOX(&restrict_residual));
    library.impl((prefix + "stiffness").c_str(), TORCH_BOX(&stiffness));
    library.impl((prefix + "sensitivity").c_str(), TORCH_BOX(&sensitivity));
  }
};

}  // namespace homo
