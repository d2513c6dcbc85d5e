// Checks the tensors of the ops on packed vectors, and turns them into the structs of
// kernels/packed/.
#pragma once

#include "arguments.h"

// The last arguments of the ops that walk the elements.
#define TH_MESH_PARAMETERS                                                                    \
  Tensor scale, Tensor corners, Tensor around, Tensor firsts, Tensor gradient, Tensor planes, \
      Tensor parity, int64_t law, MaybeTensor table, Floats element
#define TH_MESH_ARGUMENTS \
  scale, corners, around, firsts, gradient, planes, parity, law, table, element

namespace homo::packed {

// Calls body<T, kSize>() for a packed vector, or for blocks [entry, kSize, kSize].
template <class Body>
void with_size(const Tensor& tensor, Body body) {
  STD_TORCH_CHECK(tensor.dim() == 3 && (tensor.size(1) == 1 || tensor.size(1) == 3),
                  "torch_homo: a node has 1 or 3 components");
  with_type(tensor, [&]<class T>(T) {
    tensor.size(1) == 1 ? body.template operator()<T, 1>() : body.template operator()<T, 3>();
  });
}

// The arguments of a call whose packed vectors have the shape of `like`.
struct Vectors : Arguments {
  int64_t nodes;
  int size, systems;

  explicit Vectors(const Tensor& like) : Arguments(like) {
    STD_TORCH_CHECK(
        like.dim() == 3 && like.size(1) <= 3 && like.size(2) >= 1 && like.size(2) <= kMaxSystems,
        "torch_homo: expected a vector [node, component, system] of 1 to 8 systems");
    nodes = like.size(0), size = int(like.size(1)), systems = int(like.size(2));
  }

  template <class T>
  T* get(const MaybeTensor& tensor, const char* name) const {
    return tensor ? array<T>(*tensor, name, {nodes, size, systems}) : nullptr;
  }

  template <class T, int kSize>
  Mirrors<T, kSize> mirrors(const Tensor& planes, const Tensor& parity) const {
    return {array<const uint8_t>(planes, "planes", {nodes}),
            array<const T>(parity, "parity", {3, kSize, systems}),
            {systems}};
  }

  Rows rows(const MaybeTensor& sums, int work = 1) const {
    return {nodes, systems, sums ? array<double>(*sums, "sums", {1, systems}) : nullptr, 1, work};
  }
};

inline int64_t length_of(const Tensor& tensor) { return tensor.dim() ? tensor.size(0) : -1; }

template <class T, int kSize>
Sparse<T, kSize> sparse_of(const Arguments& args, int64_t rows, const Tensor& starts,
                           const Tensor& columns, const Tensor& values) {
  const int64_t entries = length_of(columns);
  return {args.array<const int64_t>(starts, "starts", {rows + 1}),
          args.array<const int32_t>(columns, "columns", {entries}),
          args.array<const T>(values, "values", {entries, kSize, kSize}), entries};
}

// A mesh without its planes.
template <class T>
Mesh<T> mesh_of(const Arguments& args, const Tensor& scale, const Tensor& corners,
                const Tensor& around) {
  STD_TORCH_CHECK(scale.dim() == 2, "torch_homo: expected a scale [element, field]");
  const int64_t nodes = length_of(around), elements = scale.size(0), fields = scale.size(1);
  return {nodes,
          elements,
          0,
          int(fields),
          args.array<const T>(scale, "scale", {elements, fields}),
          args.array<const int32_t>(corners, "corners", {elements, 8}),
          args.array<const int32_t>(around, "around", {nodes, 8}),
          nullptr};
}

}  // namespace homo::packed
