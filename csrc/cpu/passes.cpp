// The passes of the solver on the CPU: force, product, smoothing and restriction.
#include <optional>

#include "bundle.h"
#include "device.h"
#include "transfer.h"

namespace homo::cpu {
namespace {

// Each `aim` sets the addresses that a pass prefetches. `next` is the row that it will read next as
// input, and `here` the row that it will write next.
template <class T>
TH_INLINE void aim(const Force<T>& pass, Node next, Node here, Upcoming<T>& rows) {
  if (pass.u.data) rows.vectors[0] = pass.u.data + next.vector;
  rows.vectors[1] = pass.out.data + here.vector;
}

template <class T>
TH_INLINE void aim(const Product<T>& pass, Node next, Node here, Upcoming<T>& rows) {
  rows.vectors[0] = pass.x.data + next.vector;
  rows.vectors[1] = pass.out.data + here.vector;
}

template <class T>
TH_INLINE void aim(const Residual<T>& pass, Node next, Node here, Upcoming<T>& rows) {
  rows.vectors[0] = pass.x.data + next.vector;
  rows.vectors[1] = pass.b.data + here.vector;
}

template <class T>
TH_INLINE void aim(const Smooth<T>& pass, Node next, Node here, Upcoming<T>& rows) {
  rows.vectors[0] = (pass.x.data ? pass.x.data : pass.b.data) + next.vector;
  rows.vectors[1] = pass.out.data + here.vector;
  rows.vectors[2] = pass.b.data + here.vector;
  rows.scalars[1] = pass.inverse_diagonal + (pass.x.data ? here : next).scalar;
}

// The methods of a walker (see `march` in march.h) that read a pass's input.
template <class T, class Pass>
struct Reader {
  Grid grid;
  int pitch;
  Pass pass;
  const T* correction = nullptr;
  const RowLinks<T>* links = nullptr;

  Reader(const Grid& on, const Pass& whole, const Tile& tile)
      : grid(on), pitch(pitch_for<T>(on.z.elements)), pass(whole) {
    pass.select(grid, tile.cell, tile.slot);
  }

  TH_INLINE void stage(int i, int j, T* row) const {
    const Node at = grid.node_row(i, j);
    for_row<T>(at.stride, [&](auto lanes, int k) TH_LAMBDA {
      TH_UNROLL
      for (int c = 0; c < 3; ++c) store(row + c * pitch + k, pass.input(lanes, at.plus(k), c));
    });
    if (correction) add_interpolated(*links, correction, i, j, row);
  }

  TH_INLINE void aim(Node next, Node here, Upcoming<T>& rows) const {
    cpu::aim(pass, next, here, rows);
  }
};

// A walker that writes a pass's output, and each plane's dot product and energy to `partials`.
template <class T, class Pass>
struct Writer : Reader<T, Pass> {
  double* partials;  // [plane, stride]
  int stride, parts;
  Sum<T> dots[kMaxParts];

  TH_INLINE void emit(int i, int j, const T* x, const T* kx, const Masks<T> masks) {
    const Node at = this->grid.node_row(i, j);
    const Pass pass = this->pass;
    const int pitch = this->pitch;
    Vec<T> sum[3] = {};
    for_row<T>(at.stride, [&](auto lanes, int k) TH_LAMBDA {
      Vec<T> value[3], force[3];
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        value[c] = load(x + c * pitch + k);
        force[c] = load(masks.row[c] + k) * load(kx + c * pitch + k);
      }
      pass.output(lanes, at.plus(k), value, force, sum);
    });
    if (parts == 1) return dots[0].add(sum[0] + sum[1] + sum[2]);
    TH_UNROLL
    for (int c = 0; c < 3; ++c) dots[c].add(sum[c]);
  }

  TH_INLINE void end_plane(int i, const Sum<T>* energy) {
    double* out = partials + int64_t(i) * stride;
    for (int part = 0; part < parts; ++part) {
      *out++ = dots[part].total();
      if (Pass::kStrained) *out++ = this->grid.x.element_share(i) * energy[part].total();
      dots[part] = {};
    }
  }
};

// A walker that restricts each row of the residual at once, so that the residual is never stored.
template <class T>
struct Restrictor : Reader<T, Residual<T>> {
  const Restriction<T>* restriction;
  T* residual;  // [3, pitch]

  TH_INLINE void emit(int i, int j, const T*, const T* kx, const Masks<T> masks) const {
    const Node at = this->grid.node_row(this->grid.x.node(i), this->grid.y.node(j));
    const Residual<T> pass = this->pass;
    const int pitch = this->pitch;
    T* const row = residual;
    for_row<T>(at.stride, [&](auto lanes, int k) TH_LAMBDA {
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        const Vec<T> force = load(masks.row[c] + k) * load(kx + c * pitch + k);
        store(row + c * pitch + k, pass.residual(lanes, at.plus(k), c, force));
      }
    });
    restriction->add(i, j, row);
  }

  TH_INLINE void end_plane(int, const Sum<T>*) const {}
};

template <class T, class Pass>
__attribute__((noinline)) void run_sweep(const AnyOperator<T>& op, const Pass& pass,
                                         const Coarse<const T>& correction, double* sums) {
  const Tiling tiling(op.grid, op.systems, sizeof(T));
  const int width = op.parts * (Pass::kStrained ? 2 : 1);
  Partials partials(op.systems.count(), int64_t(op.grid.x.nodes()) * tiling.bands(), width);
  tiling.run([&](const Tile& tile, Scratch& scratch) {
    Writer<T, Pass> writer{{op.grid, pass, tile},
                           partials.at(tile.cell * op.systems.cases + tile.slot, tile.band),
                           tiling.bands() * width,
                           op.parts};
    std::optional<RowLinks<T>> links;
    if ((writer.correction = correction.field.of(tile.cell, tile.slot))) {
      writer.links = &links.emplace(op.grid, correction.grid, scratch);
    }
    march<T, Pass::kStrained>(op, tile, scratch, writer);
  });
  partials.total(sums);
}

template <class T>
__attribute__((noinline)) void run_restriction(const AnyOperator<T>& op, const Residual<T>& pass,
                                               const Coarse<T>& coarse) {
  const Grid grid = op.grid;
  const int pitch = pitch_for<T>(grid.z.elements);
  Tiling(grid, op.systems, sizeof(T)).run([&](const Tile& tile, Scratch& scratch) {
    const Restriction<T> restriction(grid, coarse.grid, tile, op.systems.load_case(tile.slot),
                                     coarse.field.of(tile.cell, tile.slot), scratch);
    Restrictor<T> walker{{grid, pass, tile}, &restriction, scratch.zeros<T>(3 * pitch)};
    const Tile& source = restriction.source;
    if (pass.x.data) return march<T, false>(op, source, scratch, walker);
    for (int i = source.x0; i < source.x1; ++i) {
      for (int j = source.y0; j < source.y1; ++j) {
        const Node at = grid.node_row(grid.x.node(i), grid.y.node(j));
        copy_to_scratch(walker.pass.b.data + at.vector, at.stride, pitch, walker.residual);
        restriction.add(i, j, walker.residual);
      }
    }
  });
}

}  // namespace

template <class T, class Law, class Pass>
void Device::sweep(const Operator<T, Law>& op, const Pass& pass, const Coarse<const T>& correction,
                   double* sums) const {
  const auto any = AnyOperator<T>::template of<Pass::kStrained>(op);
  if constexpr (!std::is_same_v<Pass, Smooth<T>>) {
    if (suits_bundles(any)) return sweep_in_bundles(any, pass, sums);
  }
  run_sweep(any, pass, correction, sums);
}

template <class T, class Law>
bool Device::are_small(const Level<T, Operator<T, Law>>* levels, int) const {
  return suits_bundles(AnyOperator<T>::template of<false>(levels->op));
}

template <class T, class Law>
void Device::small_cycle(const Level<T, Operator<T, Law>>* levels, int count) const {
  std::vector<Level<T, AnyOperator<T>>> erased;
  for (const auto* level = levels; level < levels + count; ++level) {
    erased.push_back({AnyOperator<T>::template of<false>(level->op), level->inverse_diagonal,
                      level->b, level->x, level->spare, level->sums, level->degree});
    std::memcpy(erased.back().weights, level->weights, sizeof level->weights);
  }
  cycle_in_bundles(erased);
}

template <class T, class Law>
void Device::restrict_residual(const Operator<T, Law>& op, const Residual<T>& pass,
                               const Coarse<T>& coarse) const {
  run_restriction(AnyOperator<T>::template of<false>(op), pass, coarse);
}

template <class T>
void Device::prolong(const Prolongation<T>& job) const {
  const Grid grid = job.grid;
  const int pitch = pitch_for<T>(grid.z.elements), n = grid.z.nodes();
  Tiling(grid, job.systems, sizeof(T)).run([&](const Tile& tile, Scratch& scratch) {
    const RowLinks<T> links(grid, job.coarse.grid, scratch);
    T* const row = scratch.zeros<T>(3 * pitch);
    for (int i = tile.x0; i < tile.x1; ++i) {
      for (int j = tile.y0; j < tile.y1; ++j) {
        std::memset(row, 0, 3 * pitch * sizeof(T));
        add_interpolated(links, job.coarse.field.of(tile.cell, tile.slot), i, j, row);
        T* const out = job.out.of(tile.cell, tile.slot) + grid.node_row(i, j).vector;
        for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
          TH_UNROLL
          for (int c = 0; c < 3; ++c) lanes.store(out + c * n + k, load(row + c * pitch + k));
        });
      }
    }
  });
}

TH_FOR_LAWS(TH_INSTANTIATE_PASSES)
TH_FOR_LAWS(TH_INSTANTIATE_SMALL_CYCLE)
template void Device::prolong(const Prolongation<float>&) const;
template void Device::prolong(const Prolongation<double>&) const;

}  // namespace homo::cpu
