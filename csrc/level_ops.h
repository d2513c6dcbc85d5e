// The ops that loop over the elements of multigrid levels, for any device and material law.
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
// voxel's edges. `Materials::visit` builds a Medium from them, and `Materials::with_edges`
// its law for other edges.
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

  static void product(Tensor scale, Tensor x, Tensor out, Tensor sums, MaybeTensor active,
                      Ints boundary, Ints cases, Element... element) {
    with_operator(
        scale, boundary, cases, element..., [&]<class T>(T, const Arguments& args, auto op) {
          const Product<T> pass{args.field<const T>(x, "x", op.systems, op.grid),
                                args.field<T>(out, "out", op.systems, op.grid)};
          check_apart(pass.x.data, pass.out.data);
          op.systems = args.only(active, op.systems, op.kParts);
          open(scale).sweep(op, pass, {}, args.per_system(sums, "sums", op.systems, op.kParts));
        });
  }

  template <class T, class Op>
  static Level<T, Op> level_of(const Arguments& args, const Op& op, const Tensor& inverse_diagonal,
                               const Tensor& b, const Tensor& x, const Tensor& spare,
                               const double* weights, int64_t degree) {
    STD_TORCH_CHECK(degree <= kMaxDegree, "torch_homo: at most 8 Jacobi steps, not ", degree);
    Level<T, Op> level{
        op,
        args.on_nodes<const T>(inverse_diagonal, "inverse_diagonal", op.systems.cells, op.grid),
        args.field<T>(b, "b", op.systems, op.grid),
        args.field<T>(x, "x", op.systems, op.grid),
        args.field<T>(spare, "spare", op.systems, op.grid),
        nullptr,
        int(degree)};
    check_apart(level.x.data, level.spare.data);
    for (int t = 0; t < 3 * degree; ++t) level.weights[t / 3][t % 3] = T(weights[t]);
    return level;
  }

  static void smooth(Tensor scale, Tensor inverse_diagonal, Tensor b, Tensor x, Tensor spare,
                     MaybeTensor coarse, MaybeTensor sums, Floats weights, bool from_zero,
                     Ints coarse_boundary, Ints boundary, Ints cases, Element... element) {
    STD_TORCH_CHECK(weights.size() % 3 == 0 && weights.size() >= (from_zero ? 6 : 3),
                    "torch_homo: expected 3 weights a step, and at least two steps from zero");
    with_operator(scale, boundary, cases, element...,
                  [&]<class T>(T, const Arguments& args, const auto& op) {
                    const auto level = level_of<T>(args, op, inverse_diagonal, b, x, spare,
                                                   weights.data(), weights.size() / 3);
                    jacobi(open(scale), level, level.x, level.spare, from_zero,
                           coarse_of<const T>(args, coarse, coarse_boundary, op.grid, op.systems),
                           args.per_system(sums, "sums", op.systems, op.kParts));
                  });
  }

  static void v_cycle(Tensor b, Tensor x, Tensor spare, Tensors coarse, MaybeTensor sums,
                      MaybeTensor active, Tensors scales, Tensors inverse_diagonals, Floats weights,
                      Ints degrees, Floats all_edges, Ints boundary, Ints cases,
                      Element... element) {
    const size_t count = degrees.size();
    size_t steps = 0;
    for (size_t depth = 0; depth < count; ++depth) {
      STD_TORCH_CHECK(
          degrees[depth] >= 2 || (degrees[depth] == 0 && depth == 0 && count > 1),
          "torch_homo: a level needs two Jacobi steps; the first of several may have none");
      steps += degrees[depth];
    }
    STD_TORCH_CHECK(count > 0 && scales.size() == count && inverse_diagonals.size() == count &&
                        coarse.size() == 3 * (count - 1) && weights.size() == 3 * steps &&
                        all_edges.size() == 3 * count && boundary.size() == 3 * count,
                    "torch_homo: the lists of a V-cycle do not describe the same levels");
    Tensors vectors{b, x, spare};
    vectors.insert(vectors.end(), coarse.begin(), coarse.end());
    const auto boundary_at = [&](size_t depth) {
      return Ints(boundary.begin() + 3 * depth, boundary.begin() + 3 * depth + 3);
    };
    with_operator(
        scales[0], boundary_at(0), cases, element...,
        [&]<class T>(T, const Arguments& args, auto op) {
          op.systems = args.only(active, op.systems, op.kParts);
          std::vector<Level<T, decltype(op)>> levels;
          for (size_t depth = 0, next = 0; depth < count; next += 3 * degrees[depth++]) {
            op.grid = grid_of(scales[depth], boundary_at(depth));
            op.is_coarse = depth > 0;
            if (depth) check_coarser(levels.back().op.grid, op.grid);
            op.medium.law = Materials::with_edges(op.medium.law, &all_edges[3 * depth], element...);
            op.scale =
                args.fields<const T>(scales[depth], "scale", op.systems.cells, op.medium, op.grid);
            const Tensor* const own = &vectors[3 * depth];
            levels.push_back(level_of<T>(args, op, inverse_diagonals[depth], own[0], own[1], own[2],
                                         weights.data() + next, degrees[depth]));
          }
          // Without Jacobi steps on the first level, b . x is the same on the second.
          levels[degrees[0] == 0].sums = args.per_system(sums, "sums", op.systems, op.kParts);
          const auto device = open(b);
          const int all = int(count);
          int large = 0;
          while (large < all && !device.are_small(&levels[large], all - large)) ++large;
          descend(device, levels.data(), all, large);
          if (large < all) device.small_cycle(&levels[large], all - large);
          ascend(device, levels.data(), all, large);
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
    library.impl((prefix + "v_cycle").c_str(), TORCH_BOX(&v_cycle));
    library.impl((prefix + "restrict_residual").c_str(), TORCH_BOX(&restrict_residual));
    library.impl((prefix + "stiffness").c_str(), TORCH_BOX(&stiffness));
    library.impl((prefix + "sensitivity").c_str(), TORCH_BOX(&sensitivity));
  }
};

}  // namespace homo
