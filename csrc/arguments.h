// Checks an op's tensors and turns them into the plain structs that kernels take.
#pragma once

#include <torch/csrc/stable/tensor.h>
#include <torch/headeronly/util/Exception.h>

#include <algorithm>
#include <initializer_list>
#include <optional>
#include <vector>

#include "device.h"

namespace homo {

using Tensor = torch::stable::Tensor;
using MaybeTensor = std::optional<Tensor>;
using Tensors = std::vector<Tensor>;
using Ints = std::vector<int64_t>;
using Floats = std::vector<double>;
using torch::headeronly::ScalarType;

// Calls body(T{}) with the tensor's value type.
template <class Body>
void with_type(const Tensor& tensor, Body body) {
  const ScalarType type = tensor.scalar_type();
  STD_TORCH_CHECK(type == ScalarType::Float || type == ScalarType::Double,
                  "torch_homo: fields must be float32 or float64");
  type == ScalarType::Float ? body(float{}) : body(double{});
}

// The grid of scalar fields [cell, (field,) x, y, z] or a vector field [cell, case, x, y, 3, z].
inline Grid grid_of(const Tensor& field, const Ints& boundary, bool on_nodes = false) {
  const auto sizes = field.sizes();
  const bool vector = on_nodes && sizes.size() == 6;
  STD_TORCH_CHECK(vector || sizes.size() == 4 || (!on_nodes && sizes.size() == 5),
                  "torch_homo: expected a field [cell, x, y, z] or [cell, case, x, y, 3, z]");
  STD_TORCH_CHECK(boundary.size() == 3, "torch_homo: expected a boundary for each of 3 axes");
  Axis axes[3];
  for (int a = 0; a < 3; ++a) {
    STD_TORCH_CHECK(boundary[a] >= kPeriodic && boundary[a] <= kOpen,
                    "torch_homo: unknown boundary ", boundary[a]);
    const int64_t size = sizes[vector ? (a == 2 ? 5 : a + 2) : sizes.size() - 3 + a];
    const int64_t n = on_nodes ? size - Axis{0, int(boundary[a])}.nodes() : size;
    STD_TORCH_CHECK(n >= 1 && n <= 1 << 24, "torch_homo: an axis needs 1 to 2^24 elements, not ",
                    n);
    axes[a] = {int(n), int(boundary[a])};
  }
  // Offsets within an x-plane are 32-bit; all others are 64-bit.
  STD_TORCH_CHECK(int64_t(axes[1].nodes()) * axes[2].nodes() <= 1 << 29,
                  "torch_homo: a yz-plane may have at most 2^29 nodes; put the longest axis first");
  return {axes[0], axes[1], axes[2]};
}

inline Systems systems_of(int64_t cells, const Ints& cases) {
  STD_TORCH_CHECK(!cases.empty() && cases.size() <= kMaxCases,
                  "torch_homo: expected 1 to 7 load cases");
  Systems systems{cells, int(cases.size()), 0};
  for (int slot = 0; slot < systems.cases; ++slot) {
    STD_TORCH_CHECK(cases[slot] >= 0 && cases[slot] < kLoadCases, "torch_homo: unknown load case ",
                    cases[slot]);
    systems.packed |= int(cases[slot]) << (4 * slot);
  }
  return systems;
}

inline void check_apart(const void* input, const void* out) {
  STD_TORCH_CHECK(input != out, "torch_homo: this op cannot work in place; give it another out");
}

inline void check_element(const Floats& element) {
  STD_TORCH_CHECK(element.size() == 6 && element[3] > 0 && element[4] > 0 && element[5] > 0,
                  "torch_homo: an element is [lambda, mu, excess, hx, hy, hz] with positive edges");
}

inline void check_coarser(const Grid& fine, const Grid& coarse) {
  for (const Link link : {Link{fine.x, coarse.x}, Link{fine.y, coarse.y}, Link{fine.z, coarse.z}}) {
    const int n = link.fine.elements, from = link.fine.boundary, to = link.coarse.boundary;
    const bool kept = from == to || (n == 1 && from == kMirror && to == kMirrorOdd);
    const bool halved =
        link.coarse.elements == (n + 1) / 2 && to == (from == kPeriodic ? from : kMirror);
    STD_TORCH_CHECK(link.halved() ? halved : kept, "torch_homo: an axis of ", n,
                    " elements cannot be coarsened to this size and boundary");
  }
}

// The tensors of one call, which must all be on the device of the first.
class Arguments {
 public:
  explicit Arguments(const Tensor& first)
      : cuda_(first.is_cuda()), index_(first.get_device_index()) {}

  template <class T>
  T* array(const Tensor& tensor, const char* name, std::initializer_list<int64_t> shape) const {
    T* data = pointer<T>(tensor, name, shape);
    STD_TORCH_CHECK(tensor.is_contiguous(), "torch_homo: ", name, " must be contiguous");
    return data;
  }

  template <class T>
  T* on_elements(const Tensor& tensor, const char* name, int64_t cells, const Grid& grid) const {
    return array<T>(tensor, name, {cells, grid.x.elements, grid.y.elements, grid.z.elements});
  }

  // A medium's fields [cell, field, x, y, z]; for one isotropic material, [cell, x, y, z].
  template <class T, class Medium>
  T* fields(const Tensor& tensor, const char* name, int64_t cells, const Medium& medium,
            const Grid& grid) const {
    if (!Medium::kMixed) return on_elements<T>(tensor, name, cells, grid);
    return array<T>(tensor, name,
                    {cells, medium.fields(), grid.x.elements, grid.y.elements, grid.z.elements});
  }

  template <class T>
  T* on_nodes(const Tensor& tensor, const char* name, int64_t cells, const Grid& grid) const {
    return array<T>(tensor, name, {cells, grid.x.nodes(), grid.y.nodes(), grid.z.nodes()});
  }

  double* per_system(const MaybeTensor& tensor, const char* name, const Systems& systems,
                     int parts = 1) const {
    return tensor ? array<double>(*tensor, name, {systems.cells, systems.cases * parts}) : nullptr;
  }

  Ratio ratio(const Tensor& top, const Tensor& bottom, const Systems& systems) const {
    return {per_system(top, "top", systems), per_system(bottom, "bottom", systems)};
  }

  // The same systems, of which only the `active` ones run.
  Systems only(const MaybeTensor& active, Systems systems, int parts = 1) const {
    if (!active) return systems;
    systems.active =
        array<const uint8_t>(*active, "active", {systems.cells, systems.cases * parts});
    systems.parts = parts;
    return systems;
  }

  template <class T>
  Field<T> field(const MaybeTensor& tensor, const char* name, const Systems& systems,
                 const Grid& grid) const {
    if (!tensor) return {};
    T* data = pointer<T>(
        *tensor, name,
        {systems.cells, systems.cases, grid.x.nodes(), grid.y.nodes(), 3, grid.z.nodes()});
    const auto sizes = tensor->sizes(), strides = tensor->strides();
    for (int64_t d = 5, dense = 1; d >= 2; dense *= sizes[d--]) {
      STD_TORCH_CHECK(sizes[d] == 1 || strides[d] == dense,
                      "torch_homo: the last four dimensions of ", name, " must be contiguous");
    }
    return {data, strides[0], strides[1]};
  }

 private:
  template <class T>
  T* pointer(const Tensor& tensor, const char* name, std::initializer_list<int64_t> shape) const {
    const auto sizes = tensor.sizes();
    constexpr bool kWhole = std::is_integral_v<T>;
    const auto type = sizeof(T) == 1   ? ScalarType::Byte
                      : sizeof(T) == 2 ? ScalarType::Half
                      : sizeof(T) == 4 ? (kWhole ? ScalarType::Int : ScalarType::Float)
                                       : (kWhole ? ScalarType::Long : ScalarType::Double);
    STD_TORCH_CHECK(tensor.scalar_type() == type, "torch_homo: ", name, " must be ",
                    !kWhole          ? "float"
                    : sizeof(T) == 1 ? "uint"
                                     : "int",
                    8 * sizeof(T));
    STD_TORCH_CHECK(
        cuda_ ? tensor.is_cuda() && tensor.get_device_index() == index_ : tensor.is_cpu(),
        "torch_homo: ", name, " is on another device than the other arguments");
    STD_TORCH_CHECK(std::equal(shape.begin(), shape.end(), sizes.begin(), sizes.end()),
                    "torch_homo: the shape of ", name, " does not fit the other arguments");
    return static_cast<T*>(tensor.data_ptr());
  }

  bool cuda_;
  int index_;
};

}  // namespace homo
