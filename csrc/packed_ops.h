// The ops on packed vectors, for any device. torch_homo/_backend/reference/packed_twins.py says
// what each computes.
//
// Shapes and types are checked. The values in the tables of indices are trusted.
#pragma once

#include "kernels/anisotropic.h"
#include "kernels/conductor.h"
#include "kernels/lame.h"
#include "packed_arguments.h"
#include "phase_ops.h"

namespace homo::packed {

template <auto open>
struct Ops {
  template <class T, int kSize, bool kBlocks>
  static Relax<T, kSize, kBlocks> relax_of(const Vectors& vectors, const MaybeTensor& x,
                                           const MaybeTensor& b, const MaybeTensor& inverse,
                                           const Floats& weights, const Tensor& out,
                                           const Mirrors<T, kSize>& mirrors) {
    Relax<T, kSize, kBlocks> pass{vectors.get<const T>(x, "x"),
                                  vectors.get<const T>(b, "b"),
                                  nullptr,
                                  vectors.get<T>(out, "out"),
                                  {},
                                  mirrors};
    check_apart(pass.x, pass.out);
    if (!inverse) return pass;
    STD_TORCH_CHECK(b && weights.size() == kSize,
                    "torch_homo: a Jacobi step needs b, and a weight for each component");
    pass.inverse = kBlocks
                       ? vectors.array<const T>(*inverse, "inverse", {vectors.nodes, kSize, kSize})
                       : vectors.array<const T>(*inverse, "inverse", {vectors.nodes});
    std::copy(weights.begin(), weights.end(), pass.weight);
    return pass;
  }

  // Calls body(vectors, elements) for vectors like `like`. Without a table, `element` is the one
  // material and the edges; with one, the edges alone.
  template <class Body>
  static void with_elements(const Tensor& like, TH_MESH_PARAMETERS, Body body) {
    with_type(like, [&]<class T>(T) {
      const Vectors vectors(like);
      const auto with = [&]<class Law>(const Medium<T, Law>& medium) {
        constexpr int kSize = kSizeOf<Law>;
        Mesh<T> mesh = mesh_of<T>(vectors, scale, corners, around);
        STD_TORCH_CHECK(vectors.size == kSize && mesh.fields == medium.fields() &&
                            mesh.nodes == vectors.nodes && firsts.dim() == 2 && firsts.size(0) > 1,
                        "torch_homo: the mesh does not fit the vectors or the law");
        mesh.planes = int(firsts.size(0)) - 1;
        mesh.firsts = vectors.array<const int32_t>(firsts, "firsts", {mesh.planes + 1, 2});
        const T* const mean =
            vectors.array<const T>(gradient, "gradient", {kSize, 3, vectors.systems});
        body(vectors,
             Elements<T, Law>{mesh, medium, vectors.mirrors<T, kSize>(planes, parity), mean});
      };
      if (table) return Phases::visit<T>(vectors, law, *table, element, with);
      check_element(element);
      with(Medium<T, Brick<T>>{Brick<T>(&element[0], &element[3])});
    });
  }

  static void mesh_force(MaybeTensor u, Tensor out, Tensor sums, TH_MESH_PARAMETERS) {
    with_elements(
        out, TH_MESH_ARGUMENTS,
        [&]<class T, class Law>(const Vectors& vectors, const Elements<T, Law>& elements) {
          const Force<T, kSizeOf<Law>> pass{vectors.get<const T>(u, "u"),
                                            vectors.get<T>(out, "out"), elements.mirrors};
          check_apart(pass.x, pass.out);
          Rows rows = vectors.rows({});
          rows.sums = vectors.array<double>(sums, "sums", {1, vectors.systems, rows.width = 2});
          open(out).for_mesh(rows, elements, pass);
        });
  }

  static void mesh_pass(MaybeTensor x, MaybeTensor b, MaybeTensor inverse, Floats weights,
                        Tensor out, MaybeTensor sums, TH_MESH_PARAMETERS) {
    with_elements(
        out, TH_MESH_ARGUMENTS,
        [&]<class T, class Law>(const Vectors& vectors, const Elements<T, Law>& elements) {
          constexpr int kSize = kSizeOf<Law>;
          auto pass =
              relax_of<T, kSize, false>(vectors, x, b, inverse, weights, out, elements.mirrors);
          if (x) return open(out).for_mesh(vectors.rows(sums), elements, pass);
          open(out).template for_rows<T>(vectors.rows(sums), FromZero<decltype(pass), kSize>{pass});
        });
  }

  static void mesh_energies(Tensor u, Tensor out, TH_MESH_PARAMETERS) {
    with_elements(
        u, TH_MESH_ARGUMENTS,
        [&]<class T, class Law>(const Vectors& vectors, const Elements<T, Law>& elements) {
          const int n = vectors.systems;
          double* const energies = vectors.array<double>(out, "out", {n, n});
          for (int other = 0; other < n; ++other) {
            open(u).template for_rows<T>(
                Rows{elements.mesh.elements, n, energies + other * n, 1, 8},
                Energies<T, Law>{elements, vectors.get<const T>(u, "u"), other});
          }
        });
  }

  static void block_pass(MaybeTensor x, MaybeTensor b, MaybeTensor inverse, Floats weights,
                         Tensor out, MaybeTensor sums, Tensor starts, Tensor columns, Tensor blocks,
                         Tensor planes, Tensor parity) {
    with_size(out, [&]<class T, int kSize>() {
      const Vectors vectors(out);
      const auto matrix = sparse_of<T, kSize>(vectors, vectors.nodes, starts, columns, blocks);
      auto pass = relax_of<T, kSize, true>(vectors, x, b, inverse, weights, out,
                                           vectors.mirrors<T, kSize>(planes, parity));
      if (x)
        return open(out).template for_rows<T>(vectors.rows(sums, 8),
                                              BlockPass<T, kSize>{matrix, pass});
      open(out).template for_rows<T>(vectors.rows(sums), FromZero<decltype(pass), kSize>{pass});
    });
  }

  static void packed_transfer(Tensor x, Tensor out, bool add, Tensor starts, Tensor columns,
                              Tensor weights, Tensor planes, Tensor parity) {
    with_size(out, [&]<class T, int kSize>() {
      const Vectors vectors(out);
      const Transfer<T, kSize> job{
          sparse_of<T, 1>(vectors, vectors.nodes, starts, columns, weights),
          vectors.array<const T>(x, "x", {x.size(0), kSize, vectors.systems}),
          vectors.get<T>(out, "out"), add, vectors.mirrors<T, kSize>(planes, parity)};
      check_apart(job.x, job.out);
      open(out).template for_rows<T>(vectors.rows({}), job);
    });
  }

  static void packed_advance(Tensor u, Tensor r, Tensor p, Tensor q, Tensor alpha, Tensor sums) {
    with_type(r, [&]<class T>(T) {
      const Vectors vectors(r);
      const Advance<T> job{vectors.get<T>(u, "u"),
                           vectors.get<T>(r, "r"),
                           vectors.get<const T>(p, "p"),
                           vectors.get<const T>(q, "q"),
                           vectors.array<const T>(alpha, "alpha", {1, vectors.systems}),
                           vectors.systems};
      Rows rows = vectors.rows(sums);
      rows.rows *= vectors.size;
      open(r).template for_rows<T>(rows, job);
    });
  }

  static void packed_redirect(Tensor p, Tensor z, Tensor beta) {
    with_type(p, [&]<class T>(T) {
      const Vectors vectors(p);
      const Redirect<T> job{vectors.get<T>(p, "p"), vectors.get<const T>(z, "z"),
                            vectors.array<const T>(beta, "beta", {1, vectors.systems}),
                            vectors.systems};
      open(p).template for_rows<T>(Rows{vectors.nodes * vectors.size, vectors.systems}, job);
    });
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("mesh_force", TORCH_BOX(&mesh_force));
    library.impl("mesh_pass", TORCH_BOX(&mesh_pass));
    library.impl("mesh_energies", TORCH_BOX(&mesh_energies));
    library.impl("block_pass", TORCH_BOX(&block_pass));
    library.impl("packed_transfer", TORCH_BOX(&packed_transfer));
    library.impl("packed_advance", TORCH_BOX(&packed_advance));
    library.impl("packed_redirect", TORCH_BOX(&packed_redirect));
  }
};

}  // namespace homo::packed
