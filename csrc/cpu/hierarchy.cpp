// The ops that set up the levels of a packed cell. They run on the host for every device.
// torch_homo/_backend/reference/hierarchy_twins.py says what each computes.
#include <torch/csrc/stable/library.h>

#include "../host/bound.h"
#include "../host/connect.h"
#include "../host/factor.h"
#include "../packed_arguments.h"

namespace homo::host {
namespace {

using packed::length_of;
using packed::sparse_of;
using packed::with_size;

// A level's matrix is either (starts, columns, blocks), or (around, corners, scale) together with
// the element matrices. Calls body<T, kSize>(nodes, matrix).
template <class Body>
void with_matrix(const Arguments& args, const Tensor& rows, const Tensor& columns,
                 const Tensor& values, const MaybeTensor& matrices, Body body) {
  if (!matrices) {
    return with_size(values, [&]<class T, int kSize>() {
      const int64_t nodes = length_of(rows) - 1;
      body.template operator()<T, kSize>(
          nodes, BlockMatrix<T, kSize>{sparse_of<T, kSize>(args, nodes, rows, columns, values)});
    });
  }
  with_type(values, [&]<class T>(T) {
    const auto mesh = packed::mesh_of<T>(args, values, columns, rows);
    const auto with = [&]<int kSize>() {
      const auto* data =
          args.array<const double>(*matrices, "matrices", {mesh.fields, 8, 8, kSize, kSize});
      body.template operator()<T, kSize>(mesh.nodes, MeshMatrix<T, kSize>{mesh, data});
    };
    matrices->dim() == 5 && matrices->size(4) == 1 ? with.template operator()<1>()
                                                   : with.template operator()<3>();
  });
}

void connect_mesh(Tensor nodes, Tensor origins, Ints shape, Ints boundary, Tensor corners,
                  Tensor around) {
  STD_TORCH_CHECK(shape.size() == 3 && boundary.size() == 3, "torch_homo: expected 3 axes");
  const Arguments args(nodes);
  const int64_t count = length_of(nodes), elements = length_of(origins);
  std::array<Axis, 3> axes;
  for (int a = 0; a < 3; ++a) axes[a] = {int(shape[a]), int(boundary[a])};
  connect(axes, count, args.array<const int64_t>(nodes, "nodes", {count}), elements,
          args.array<const int64_t>(origins, "origins", {elements}),
          args.array<int32_t>(corners, "corners", {elements, 8}),
          args.array<int32_t>(around, "around", {count, 8}));
}

void cut_hats(Tensor rows, Tensor columns, Tensor values, MaybeTensor matrices, Tensor stiffness,
              double share, Tensor starts, Tensor nodes, Tensor pieces, Tensor counts) {
  const Arguments args(values);
  with_matrix(args, rows, columns, values, matrices,
              [&]<class T, int>(int64_t size, const auto& matrix) {
                const int64_t hats = length_of(counts), entries = length_of(nodes);
                cut(matrix, args.array<const T>(stiffness, "stiffness", {size}), T(share), hats,
                    args.array<const int64_t>(starts, "starts", {hats + 1}),
                    args.array<const int32_t>(nodes, "nodes", {entries}),
                    args.array<int32_t>(pieces, "pieces", {entries}),
                    args.array<int32_t>(counts, "counts", {hats}));
              });
}

void triple_product(Tensor rows, Tensor columns, Tensor values, MaybeTensor matrices,
                    Tensor r_starts, Tensor r_columns, Tensor r_weights, Tensor p_starts,
                    Tensor p_columns, Tensor p_weights, Tensor starts, MaybeTensor out_columns,
                    MaybeTensor blocks) {
  const Arguments args(values);
  with_matrix(args, rows, columns, values, matrices,
              [&]<class T, int kSize>(int64_t size, const auto& matrix) {
                const int64_t coarse = length_of(starts) - 1;
                const auto r = sparse_of<T, 1>(args, coarse, r_starts, r_columns, r_weights);
                const auto p = sparse_of<T, 1>(args, size, p_starts, p_columns, p_weights);
                int64_t* const firsts = args.array<int64_t>(starts, "starts", {coarse + 1});
                if (!blocks || !out_columns)
                  return galerkin<false, T, kSize>(matrix, coarse, r, p, firsts, nullptr, nullptr);
                galerkin<true, T, kSize>(
                    matrix, coarse, r, p, firsts,
                    args.array<int32_t>(*out_columns, "columns", {firsts[coarse]}),
                    args.array<T>(*blocks, "blocks", {firsts[coarse], kSize, kSize}));
              });
}

void block_bound(Tensor starts, Tensor columns, Tensor blocks, Tensor planes, Tensor inverse,
                 Tensor stiffness) {
  with_size(blocks, [&]<class T, int kSize>() {
    const Arguments args(blocks);
    const int64_t rows = length_of(planes);
    const auto matrix = sparse_of<T, kSize>(args, rows, starts, columns, blocks);
    bound(rows, matrix, const_cast<T*>(matrix.values),
          args.array<const uint8_t>(planes, "planes", {rows}),
          args.array<T>(inverse, "inverse", {rows, kSize, kSize}),
          args.array<T>(stiffness, "stiffness", {rows}));
  });
}

void factor_fill(Tensor starts, Tensor columns, int64_t most, Tensor counts) {
  const Arguments args(counts);
  const int64_t rows = length_of(counts);
  const auto* firsts = args.array<const int64_t>(starts, "starts", {rows + 1});
  count_fill(rows, firsts, args.array<const int32_t>(columns, "columns", {firsts[rows]}), most,
             args.array<int32_t>(counts, "counts", {rows}));
}

void factor_solve(Tensor starts, Tensor columns, Tensor blocks, Tensor inverse, Tensor x) {
  with_size(x, [&]<class T, int kSize>() {
    const packed::Vectors vectors(x);
    substitute(vectors.nodes, vectors.systems,
               sparse_of<T, kSize>(vectors, vectors.nodes, starts, columns, blocks),
               vectors.array<const T>(inverse, "inverse", {vectors.nodes, kSize}),
               vectors.get<T>(x, "x"));
  });
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  m.impl("connect_mesh", TORCH_BOX(&connect_mesh));
  m.impl("cut_hats", TORCH_BOX(&cut_hats));
  m.impl("triple_product", TORCH_BOX(&triple_product));
  m.impl("block_bound", TORCH_BOX(&block_bound));
  m.impl("factor_fill", TORCH_BOX(&factor_fill));
  m.impl("factor_solve", TORCH_BOX(&factor_solve));
}

}  // namespace homo::host
