// A grid of bricks, its boundaries and the layout of the fields on it.
#pragma once

#include "common.h"

namespace homo {

// The values are those in torch_homo/_core/boundaries.py.
enum Boundary : int {
  kPeriodic = 0,  // n elements, n nodes: node n is node 0
  kMirror = 1,    // n elements, n + 1 nodes: mirror planes through nodes 0 and n
  kMirrorOdd =
      2,      // n elements, n nodes: mirror planes through node 0 and the last element's middle
  kOpen = 3,  // n elements, n + 1 nodes: a piece of an axis with free ends; no multigrid
};

// The most load cases that one call of an op works on.
constexpr int kMaxCases = 7;
// A vector field holds one linear system (elasticity), or one in each component (conduction).
constexpr int kMaxParts = 3;

// A node whose diagonal is at most this lies in the void. Its inverse is still far from overflow.
template <class T>
constexpr T kVoid = T(sizeof(T) == 4 ? 1e-25 : 1e-200);

struct Axis {
  int elements;
  int boundary;

  TH_INLINE bool periodic() const { return boundary == kPeriodic; }
  TH_INLINE bool mirrored() const { return boundary == kMirror || boundary == kMirrorOdd; }
  TH_INLINE int nodes() const { return elements + (boundary == kMirror || boundary == kOpen); }
  TH_INLINE bool on_mirror(int i) const { return mirrored() && (i == 0 || i == elements); }

  // Whether position i is a stored node, or wraps around to one.
  TH_INLINE bool stores(int i) const { return periodic() || (i >= 0 && i < nodes()); }

  // Whether node i is the mirror image of node i - 1, rather than a stored node.
  TH_INLINE bool reflected(int i) const { return boundary == kMirrorOdd && i == elements; }

  // The stored element at position i, or -1 beyond a mirror.
  TH_INLINE int element(int i) const {
    return periodic() ? wrap(i, elements) : (i >= 0 && i < elements ? i : -1);
  }

  // The stored node that gives position i its value, or -1 beyond a mirror.
  TH_INLINE int node(int i) const {
    if (periodic()) return wrap(i, elements);
    return i < 0 || i > elements ? -1 : i - reflected(i);
  }

  // The stored element with the same value as position i of the whole, unfolded cell.
  TH_INLINE int image(int i) const {
    if (periodic()) return wrap(i, elements);
    const int period = 2 * elements - (boundary == kMirrorOdd);
    i = wrap(i, period);
    return i < elements ? i : period - 1 - i;
  }

  // The part of an element, or of a node's surroundings, that lies between the mirrors.
  TH_INLINE float element_share(int i) const { return reflected(i + 1) ? 0.5f : 1.f; }
  TH_INLINE float node_share(int i) const { return on_mirror(i) ? 0.5f : 1.f; }

  // i modulo the period. Nearly all positions are at most one step outside, and need no division.
  TH_INLINE static int wrap(int i, int period) {
    if (unsigned(i) < unsigned(period)) return i;
    return i == -1 ? period - 1 : i == period ? 0 : wrap_far(i, period);
  }

  TH_COLD static int wrap_far(int i, int period) { return (i % period + period) % period; }
};

// Offsets of one node (on the CPU, of the first of a run along z) within a cell.
struct Node {
  int64_t scalar;  // in a nodal scalar field [x, y, z]
  int64_t vector;  // of component 0 in a nodal vector field [x, y, 3, z]
  int stride;      // from one component to the next

  TH_INLINE int64_t component(int c) const { return vector + c * stride; }
  TH_INLINE Node plus(int k) const { return {scalar + k, vector + k, stride}; }
};

struct Grid {
  Axis x, y, z;

  TH_INLINE int64_t elements() const { return int64_t(x.elements) * y.elements * z.elements; }
  TH_INLINE int64_t nodes() const { return int64_t(x.nodes()) * y.nodes() * z.nodes(); }

  TH_INLINE int64_t element_row(int i, int j) const {
    return (int64_t(i) * y.elements + j) * z.elements;
  }

  TH_INLINE Node node_row(int i, int j) const {
    const int64_t first = (int64_t(i) * y.nodes() + j) * z.nodes();
    return {first, 3 * first, z.nodes()};
  }

  // The stored node at a position that is not beyond a mirror.
  TH_INLINE Node node_at(int i, int j, int k) const {
    return node_row(x.node(i), y.node(j)).plus(z.node(k));
  }
};

// A box of points for each of `groups` cells or systems.
struct Box {
  int64_t groups;
  int nx, ny, nz;

  TH_INLINE int plane() const { return ny * nz; }
};

inline Box nodes_of(int64_t groups, const Grid& grid) {
  return {groups, grid.x.nodes(), grid.y.nodes(), grid.z.nodes()};
}

inline Box elements_of(int64_t groups, const Grid& grid) {
  return {groups, grid.x.elements, grid.y.elements, grid.z.elements};
}

// Load cases 0 to 5 are the unit strains xx, yy, zz, yz, xz, xy. The eight from kApplied on have no
// strain, and the caller adds their forces. Bit a of `load_case - kApplied` says that those forces
// are antisymmetric under the mirror normal to axis a. See torch_homo/_backend/load_cases.py.
constexpr int kApplied = 6, kLoadCases = kApplied + 8;

// Whether the strain of a load case changes sign under the mirror normal to `axis`.
TH_INLINE bool strain_is_odd(int load_case, int axis) {
  const int odd_shears = 7 ^ (1 << axis);                              // of yz, xz and xy
  const int odd_applied = axis == 0 ? 0xAA : axis == 1 ? 0xCC : 0xF0;  // those with bit `axis` set
  return (odd_shears << 3 | odd_applied << kApplied) >> load_case & 1;
}

// Bit c of the result says that displacement component c changes sign under the mirror normal to
// `axis`, and so is held at zero on the mirror plane.
TH_INLINE int odd_components(int load_case, int axis) {
  return strain_is_odd(load_case, axis) ? 7 ^ (1 << axis) : 1 << axis;
}

// The components held at zero on node i of an axis, and those negated when it is read.
TH_INLINE int fixed_components(const Axis& axis, int index, int i, int load_case) {
  return axis.on_mirror(i) ? odd_components(load_case, index) : 0;
}

TH_INLINE int negated_components(const Axis& axis, int index, int i, int load_case) {
  return axis.reflected(i) ? odd_components(load_case, index) : 0;
}

TH_INLINE int fixed_components(const Grid& grid, int i, int j, int k, int load_case) {
  return fixed_components(grid.x, 0, i, load_case) | fixed_components(grid.y, 1, j, load_case) |
         fixed_components(grid.z, 2, k, load_case);
}

TH_INLINE int negated_components(const Grid& grid, int i, int j, int k, int load_case) {
  return negated_components(grid.x, 0, i, load_case) ^ negated_components(grid.y, 1, j, load_case) ^
         negated_components(grid.z, 2, k, load_case);
}

// The linear systems that one call works on: every load case of every cell.
struct Systems {
  int64_t cells;
  int cases;
  int packed;  // four bits a load case; an array would force a GPU thread to index its parameters
  // If given, CG's flags [cell, case, part] for what has not converged. The rest is skipped: its
  // output stays as it is, and its sums are 0.
  const uint8_t* active = nullptr;
  int parts = 1;

  TH_INLINE bool runs(int64_t system) const {
    if (!active) return true;
    return parts == 1 ? active[system]
                      : active[3 * system] | active[3 * system + 1] | active[3 * system + 2];
  }

  TH_INLINE int64_t count() const { return cells * cases; }
  TH_INLINE int load_case(int slot) const { return packed >> (4 * slot) & 15; }
};

// A nodal vector field [cell, case, x, y, 3, z] whose last four dimensions are contiguous.
template <class T>
struct Field {
  T* data;
  int64_t cell_stride, case_stride;

  // Moves `data` to one system. An absent field has zero strides and stays null.
  TH_INLINE void select(int64_t cell, int slot) { data += cell * cell_stride + slot * case_stride; }

  TH_INLINE Field<const T> read_only() const { return {data, cell_stride, case_stride}; }

  TH_INLINE T* of(int64_t cell, int slot) const {
    return data + cell * cell_stride + slot * case_stride;
  }
};

}  // namespace homo
