#include "bundle.h"

#include <algorithm>

#include "lanes.h"

namespace homo::cpu {
namespace {

// A bundle's fields should stay in the last-level cache.
constexpr int64_t kMostBytes = 10 << 20;

// Passes over one bundle's fields, which are in scratch memory. A pass may write over its input.
//
// As in march.h, the walk goes plane by plane and row by row. But it covers the whole grid, so no
// element is computed twice: on a periodic axis, the forces on the first nodes wait for the last.
template <class T>
class Walk {
 public:
  using V = Vec<T>;
  using Sums = typename Bundle<T>::Sums;
  static constexpr int W = kWidth<T>;

  // `largest` is the finest grid that will be walked.
  Walk(const Bundle<T>& bundle, const Grid& largest, Scratch& scratch) : bundle_(bundle) {
    const int pitch = largest.z.elements + 1, row = 3 * pitch,
              plane = row * (largest.y.elements + 1);
    for (V** each : {&planes_[0], &planes_[1], &first_plane_, &carries_})
      *each = scratch.unset<V>(plane);
    for (V** each : {&first_row_, &row_, &coarse_row_}) *each = scratch.unset<V>(row);
    void_row_ = scratch.zeros<V>(pitch);
    z_shares_ = scratch.unset<V>(pitch);
    columns_ = scratch.unset<Column<T>>(pitch);
    along_z_ = scratch.unset<Between>(pitch);
  }

  template <class Pass>
  __attribute__((noinline)) void sweep(const AnyOperator<T>& op, const Pass pass,
                                       const Coarse<const T>& correction, double* sums) const {
    const int n = op.grid.z.nodes(), pitch = op.grid.z.elements + 1;
    Sums dots[kMaxParts], energies[kMaxParts];
    march(op, pass, correction, energies, [&](int i, int j, const V* x, V* kx) TH_LAMBDA {
      const Node row = row_of(op.grid, i, j);
      V dot[3] = {};
      for (int k = 0; k < n; ++k) {
        pass.output(Whole<T>{}, row.plus(k * W), {x[k], x[pitch + k], x[2 * pitch + k]},
                    {kx[k], kx[pitch + k], kx[2 * pitch + k]}, dot);
      }
      if (!sums) return;
      if (op.parts == 1) return dots[0].add(dot[0] + dot[1] + dot[2]);
      for (int c = 0; c < 3; ++c) dots[c].add(dot[c]);
    });
    constexpr int kEach = Pass::kStrained ? 2 : 1;
    for (int part = 0; sums && part < op.parts; ++part) {
      bundle_.write(dots[part], sums + kEach * part, kEach * op.parts);
      if (Pass::kStrained) bundle_.write(energies[part], sums + 2 * part + 1, 2 * op.parts);
    }
  }

  __attribute__((noinline)) void restrict_residual(const AnyOperator<T>& op, const Residual<T> pass,
                                                   const Coarse<T>& coarse) const {
    const Grid &grid = op.grid, &to = coarse.grid;
    const int n = grid.z.nodes(), pitch = grid.z.elements + 1, m = to.z.nodes();
    V* const out = reinterpret_cast<V*>(coarse.field.data);
    std::fill_n(out, 3 * to.nodes(), V{});
    tabulate(grid, to);
    const auto add = [&](int i, int j, const V*, const V* kx) TH_LAMBDA {
      const Node row = row_of(grid, i, j);
      V* const along = coarse_row_;
      std::fill_n(along, 3 * m, V{});
      for (int k = 0; k < n; ++k) {
        const Between z = along_z_[k];
        TH_UNROLL
        for (int c = 0; c < 3; ++c) {
          const V force = kx ? kx[c * pitch + k] : V{};
          const V residual = pass.residual(Whole<T>{}, row.plus(k * W), c, force);
          along[c * m + z.below] += (1 - z.weight) * residual;
          if (z.weight != 0) along[c * m + z.above] += z.weight * residual;
        }
      }
      for_coarse_rows(grid, to, i, j, [&](int64_t first, T weight) TH_LAMBDA {
        for (int k = 0; k < 3 * m; ++k) out[first + k] += weight * along[k];
      });
    };
    if (pass.x.data) {
      march(op, pass, {}, nullptr, add);
    } else {
      for_rows(grid, [&](int i, int j) { add(i, j, nullptr, nullptr); });
    }
    for_rows(to, [&](int i, int j) { hold(to, i, j, out + to.node_row(i, j).vector, m); });
  }

  __attribute__((noinline)) void prolong(const Prolongation<T>& job) const {
    const Grid& grid = job.grid;
    tabulate(grid, job.coarse.grid);
    for_rows(grid, [&](int i, int j) {
      V* const row = reinterpret_cast<V*>(job.out.data) + grid.node_row(i, j).vector;
      std::fill_n(row, 3 * grid.z.nodes(), V{});
      add_interpolated(grid, job.coarse, i, j, row, grid.z.nodes());
    });
  }

 private:
  // The two coarse nodes around a fine one, and the weight of the second.
  struct Between {
    int below, above;
    T weight;

    TH_INLINE Between(const Link& link, int i)
        : below(link.below(i)), above(link.above(i)), weight(link.weight<T>(i)) {}
  };

  TH_INLINE static Node row_of(const Grid& grid, int i, int j) {
    const Node row = grid.node_row(i, j);
    return {row.scalar * W, row.vector * W, row.stride * W};
  }

  template <class Body>
  TH_INLINE static void for_rows(const Grid& grid, Body body) {
    for (int i = 0; i < grid.x.nodes(); ++i) {
      for (int j = 0; j < grid.y.nodes(); ++j) body(i, j);
    }
  }

  void tabulate(const Grid& fine, const Grid& coarse) const {
    for (int k = 0; k < fine.z.nodes(); ++k) along_z_[k] = Between({fine.z, coarse.z}, k);
  }

  // Calls body(offset, weight) for the coarse rows from which the fine row (i, j) is interpolated.
  template <class Body>
  TH_INLINE static void for_coarse_rows(const Grid& fine, const Grid& coarse, int i, int j,
                                        Body body) {
    const Between x({fine.x, coarse.x}, i), y({fine.y, coarse.y}, j);
    for (int t = 0; t < 4; ++t) {
      const T weight = (t & 1 ? x.weight : 1 - x.weight) * (t & 2 ? y.weight : 1 - y.weight);
      if (weight == 0) continue;
      body(coarse.node_row(t & 1 ? x.above : x.below, t & 2 ? y.above : y.below).vector, weight);
    }
  }

  void add_interpolated(const Grid& grid, const Coarse<const T>& coarse, int i, int j, V* row,
                        int pitch) const {
    const V* const field = reinterpret_cast<const V*>(coarse.field.data);
    const int m = coarse.grid.z.nodes(), n = grid.z.nodes();
    V* const blend = coarse_row_;
    bool fresh = true;
    for_coarse_rows(grid, coarse.grid, i, j, [&](int64_t first, T weight) TH_LAMBDA {
      for (int k = 0; k < 3 * m; ++k)
        blend[k] = weight * field[first + k] + (fresh ? V{} : blend[k]);
      fresh = false;
    });
    for (int k = 0; k < n; ++k) {
      const Between z = along_z_[k];
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        const V below = blend[c * m + z.below];
        row[c * pitch + k] += below + z.weight * (blend[c * m + z.above] - below);
      }
    }
  }

  // Zeroes the components of a row that the mirror planes hold.
  TH_INLINE void hold(const Grid& grid, int i, int j, V* row, int pitch) const {
    const auto hold_nodes = [&](int axis, int first, int end) TH_LAMBDA {
      for (int c = 0; c < 3; ++c) {
        for (int k = first; k < end; ++k) row[c * pitch + k] *= bundle_.even[axis][c];
      }
    };
    const int n = grid.z.nodes();
    if (grid.x.on_mirror(i)) hold_nodes(0, 0, n);
    if (grid.y.on_mirror(j)) hold_nodes(1, 0, n);
    if (grid.z.on_mirror(0)) hold_nodes(2, 0, 1);
    if (grid.z.boundary == kMirror) hold_nodes(2, n - 1, n);
  }

  // Fills a plane with a pass's input at position i along x, on every corner of the elements.
  template <class Pass>
  __attribute__((noinline)) void stage(const Grid grid, const Pass pass,
                                       const Coarse<const T>& correction, int i, V* row) const {
    const int n = grid.z.elements, pitch = n + 1, nodes = grid.z.nodes(), node_i = grid.x.node(i);
    for (int j = 0; j <= grid.y.elements; ++j, row += 3 * pitch) {
      const Node at = row_of(grid, node_i, grid.y.node(j));
      for (int k = 0; k < nodes; ++k) {
        TH_UNROLL
        for (int c = 0; c < 3; ++c) row[c * pitch + k] = pass.input(Whole<T>{}, at.plus(k * W), c);
      }
      if (correction.field.data)
        add_interpolated(grid, correction, node_i, grid.y.node(j), row, pitch);
      const auto reflect = [&](int axis, int first) TH_LAMBDA {
        for (int c = 0; c < 3; ++c) {
          for (int k = first; k <= n; ++k) row[c * pitch + k] *= 2 * bundle_.even[axis][c] - 1;
        }
      };
      for (int c = 0; c < 3; ++c) row[c * pitch + n] = row[c * pitch + grid.z.node(n)];
      if (grid.z.reflected(n)) reflect(2, n);
      if (grid.y.reflected(j)) reflect(1, 0);
      if (grid.x.reflected(i)) reflect(0, 0);
    }
  }

  // Calls emit(i, j, x, kx) for each stored row of nodes, with x and K x as [3, elements + 1].
  template <class Pass, class Emit>
  TH_INLINE void march(const AnyOperator<T>& op, const Pass& pass,
                       const Coarse<const T>& correction, Sums* energies, Emit emit) const {
    const Grid grid = op.grid;
    const int nx = grid.x.elements, ny = grid.y.elements, n = grid.z.elements;
    const int pitch = n + 1, row = 3 * pitch;
    const auto values = [](V* vectors) { return reinterpret_cast<T*>(vectors); };
    const auto add = [&](V* to, const V* from) {
      for (int k = 0; k < row; ++k) to[k] += from[k];
    };
    if (correction.field.data) tabulate(grid, correction.grid);
    for (int k = 0; Pass::kStrained && k < n; ++k) z_shares_[k] = V{} + T(grid.z.element_share(k));
    std::fill_n(carries_, (ny + 1) * row, V{});
    Block<T> block{.rows = 1, .elements = n * W, .pitch = pitch * W};
    block.load_cases = bundle_.load_cases;
    block.void_row = values(void_row_);
    block.field_stride = grid.elements() * W;
    block.z_shares = values(z_shares_);
    block.columns = columns_;

    V *low = planes_[0], *high = planes_[1];
    stage(grid, pass, correction, 0, low);
    // The positions i = nx and j = ny have no elements. They only collect the forces from below.
    for (int i = 0; i < nx + !grid.x.reflected(nx); ++i, std::swap(low, high)) {
      if (i < nx) stage(grid, pass, correction, i + 1, high);
      for (int k = 0; k < n; ++k) columns_[k].live = false;
      for (int j = 0; j < ny + !grid.y.reflected(ny); ++j) {
        const bool plane_waits = grid.x.periodic() && i == 0,
                   row_waits = grid.y.periodic() && j == 0;
        V* const force = plane_waits ? first_plane_ + j * row : row_waits ? first_row_ : row_;
        block.scales[0] = i < nx && j < ny ? op.scale + grid.element_row(i, j) * W : block.void_row;
        if (Pass::kStrained) block.shares[0] = grid.x.element_share(i) * grid.y.element_share(j);
        block.nodes[0] = values(low + j * row);
        block.nodes[1] = values(high + j * row);
        block.carries = carries_ + j * row;
        block.force = values(force);
        V energy[kMaxParts];
        op.bundle_block(op.medium, block, energy);
        for (int part = 0; Pass::kStrained && part < op.parts; ++part)
          energies[part].add(energy[part]);
        if (plane_waits) continue;
        if (grid.x.periodic() && i == nx) add(force, first_plane_ + j * row);
        if (row_waits) continue;
        if (grid.y.periodic() && j == ny) add(force, first_row_);
        for (int c = 0; grid.z.periodic() && c < 3; ++c) force[c * pitch] += force[c * pitch + n];
        hold(grid, i, j, force, pitch);
        emit(grid.x.node(i), grid.y.node(j), low + j * row, force);
      }
    }
  }

  const Bundle<T>& bundle_;
  V *planes_[2], *first_plane_, *carries_, *first_row_, *row_, *coarse_row_, *void_row_, *z_shares_;
  Column<T>* columns_;
  Between* along_z_;
};

// Calls body(bundle, walk, scratch) for the bundles of the systems that run.
template <class T, class Body>
void for_bundles(const AnyOperator<T>& op, Body body) {
  std::vector<int64_t> members;
  for (int64_t system = 0; system < op.systems.count(); ++system) {
    if (op.systems.runs(system)) members.push_back(system);
  }
  const int64_t count = members.size(), bundles = ceil_div<int64_t>(count, kWidth<T>);
  run_tasks(bundles, count * op.grid.nodes(), [&](int64_t task) {
    const int64_t first = task * kWidth<T>;
    const Bundle<T> bundle(op.systems, &members[first], smaller<int64_t>(kWidth<T>, count - first));
    Scratch scratch;
    body(bundle, Walk<T>(bundle, op.grid, scratch), scratch);
  });
}

// A skipped system's sums are 0.
template <class T>
void clear(double* sums, const AnyOperator<T>& op, int each) {
  if (sums) std::fill_n(sums, op.systems.count() * op.parts * each, 0.0);
}

}  // namespace

template <class T>
bool suits_bundles(const AnyOperator<T>& op) {
  const Grid& grid = op.grid;
  const int64_t plane = int64_t(grid.y.elements + 1) * (grid.z.elements + 1);
  if (((8 + op.fields) * grid.nodes() + 12 * plane) * kBytes > kMostBytes) return false;
  int64_t systems = 0;
  for (int64_t system = 0; system < op.systems.count(); ++system)
    systems += op.systems.runs(system);
  // Both costs count SIMD vectors of elements, for one row of the grid. A row of its own costs
  // about one vector more than it has, and its tile recomputes a row and a plane. A lone bundle
  // cannot be shared among threads.
  const int n = grid.z.elements;
  const double overlap =
      (1 + 1.0 / grid.y.elements) * (1 + (grid.x.elements > 1) / double(grid.x.elements));
  const double in_rows = systems * (ceil_div(n, kWidth<T>) + 1) * overlap;
  return larger<int64_t>(2, ceil_div<int64_t>(systems, kWidth<T>)) * (n + 1) < in_rows;
}

template <class T, class Pass>
void sweep_in_bundles(const AnyOperator<T>& op, const Pass& whole, double* sums) {
  clear(sums, op, Pass::kStrained ? 2 : 1);
  for_bundles(op, [&](const Bundle<T>& bundle, const Walk<T>& walk, Scratch& scratch) {
    const auto [input, out] = whole;
    const int64_t length = 3 * op.grid.nodes();
    AnyOperator<T> own = op;
    own.scale = bundle.gather(op.scale, op.fields * op.grid.elements(), scratch);
    T* const x =
        input.data ? bundle.gather(input, length, scratch) : bundle.allocate(length, scratch);
    walk.sweep(own, Pass{{input.data ? x : nullptr}, {x}}, {}, sums);
    bundle.scatter(x, out, length);
  });
}

template <class T>
void cycle_in_bundles(const std::vector<Level<T, AnyOperator<T>>>& whole) {
  const auto& top = whole.front();
  for (const auto& level : whole) clear(level.sums, level.op, 1);
  for_bundles(top.op, [&](const Bundle<T>& bundle, const Walk<T>& walk, Scratch& scratch) {
    auto levels = whole;
    for (auto& level : levels) {
      const Grid& grid = level.op.grid;
      const int64_t length = 3 * grid.nodes();
      if (level.degree) {
        level.op.scale = bundle.gather(level.op.scale, level.op.fields * grid.elements(), scratch);
        level.inverse_diagonal = bundle.gather(level.inverse_diagonal, grid.nodes(), scratch);
      }
      level.b = {&level == &levels[0] ? bundle.gather(top.b.read_only(), length, scratch)
                                      : bundle.allocate(length, scratch)};
      level.x = level.spare = {bundle.allocate(length, scratch)};
    }
    const int count = int(levels.size());
    descend(walk, levels.data(), count, count);
    ascend(walk, levels.data(), count, count);
    bundle.scatter(levels[0].x.data, top.x, 3 * top.op.grid.nodes());
  });
}

#define TH_INSTANTIATE_BUNDLES(T)                                                    \
  template bool suits_bundles(const AnyOperator<T>&);                                \
  template void sweep_in_bundles(const AnyOperator<T>&, const Force<T>&, double*);   \
  template void sweep_in_bundles(const AnyOperator<T>&, const Product<T>&, double*); \
  template void cycle_in_bundles(const std::vector<Level<T, AnyOperator<T>>>&);

TH_INSTANTIATE_BUNDLES(float)
TH_INSTANTIATE_BUNDLES(double)

}  // namespace homo::cpu
