// Interpolation and restriction of one row at a time, so that they can be fused into a pass.
#pragma once

#include "../kernels/transfer.h"
#include "rows.h"
#include "tiles.h"

namespace homo::cpu {

// The interpolation between two grids along each axis. The weights along z are tabulated separately
// for the even and the odd fine nodes.
template <class T>
struct RowLinks {
  Link x, y, z;
  Grid coarse;
  int fine_pitch, pitch;
  T *even, *odd, *row;  // [pitch], [pitch], [3, pitch]

  RowLinks(const Grid& fine, const Grid& to, Scratch& scratch)
      : x{fine.x, to.x}, y{fine.y, to.y}, z{fine.z, to.z}, coarse(to) {
    fine_pitch = pitch_for<T>(fine.z.elements);
    pitch = pitch_for<T>(to.z.elements);
    even = scratch.zeros<T>(5 * pitch);
    odd = even + pitch;
    row = odd + pitch;
    for (int k = 0; z.halved() && k < fine.z.nodes(); ++k) {
      (k & 1 ? odd : even)[k / 2] = z.weight<T>(k);
    }
  }

  // The stored coarse node that stands for the one past the end of a row.
  int ghost_source() const { return coarse.z.periodic() ? 0 : coarse.z.nodes() - 1; }
};

// Adds the interpolated coarse field to the staged fine row (i, j).
template <class T>
TH_INLINE void add_interpolated(const RowLinks<T>& links, const T* field, int i, int j, T* fine) {
  using V = Vec<T>;
  constexpr int W = kWidth<T>;
  const Grid& coarse = links.coarse;
  const T wx = links.x.template weight<T>(i), wy = links.y.template weight<T>(j);
  const int i0 = links.x.below(i), i1 = wx == 0 ? i0 : links.x.above(i);
  const int j0 = links.y.below(j), j1 = wy == 0 ? j0 : links.y.above(j);
  const T *p00 = field + coarse.node_row(i0, j0).vector,
          *p01 = field + coarse.node_row(i0, j1).vector;
  const T *p10 = field + coarse.node_row(i1, j0).vector,
          *p11 = field + coarse.node_row(i1, j1).vector;
  const T w00 = (1 - wx) * (1 - wy), w01 = (1 - wx) * wy, w10 = wx * (1 - wy), w11 = wx * wy;
  const int m = coarse.z.nodes(), n = links.z.fine.nodes(), pitch = links.pitch;
  T* const blend = links.row;
  for_row<T>(m, [&](auto lanes, int k) TH_LAMBDA {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      const int at = c * m + k;
      store(blend + c * pitch + k, w00 * lanes.load(p00 + at) + w01 * lanes.load(p01 + at) +
                                       w10 * lanes.load(p10 + at) + w11 * lanes.load(p11 + at));
    }
  });
  for (int c = 0; c < 3; ++c, fine += links.fine_pitch) {
    const T* from = blend + c * pitch;
    // The row is completed and shifted in registers. A load that spans two stores would stall.
    const T ghost = from[links.ghost_source()];
    const auto completed = [&](int k) TH_LAMBDA {
      return first_lanes<T>(m - k) ? load(from + k) : ghost + V{};
    };
    if (!links.z.halved()) {
      for (int k = 0; k < n; k += W) store(fine + k, load(fine + k) + completed(k));
      continue;
    }
    V next = completed(0);
    for (int k = 0; 2 * k < n; k += W) {
      const V below = next;
      next = completed(k + W);
      const V step = one_after<T>(below, next) - below;
      const V even = below + load(links.even + k) * step, odd = below + load(links.odd + k) * step;
      store(fine + 2 * k, load(fine + 2 * k) + interleave<T, 0>(even, odd));
      if (2 * k + W >= n) break;
      store(fine + 2 * k + W, load(fine + 2 * k + W) + interleave<T, 1>(even, odd));
    }
  }
}

// Restricts fine rows, one at a time, to the coarse nodes that belong to a tile.
template <class T>
class Restriction {
 public:
  Restriction(const Grid& fine, const Grid& coarse, const Tile& tile, int load_case, T* field,
              Scratch& scratch)
      : links_(fine, coarse, scratch),
        masks_(free_masks<T>(coarse.z, load_case, scratch)),
        field_(field),
        sums_(scratch.zeros<T>(6 * links_.pitch)) {
    source = tile;
    x_ = plan(links_.x, 0, load_case, source.x0, source.x1, scratch);
    y_ = plan(links_.y, 1, load_case, source.y0, source.y1, scratch);
  }

  Tile source;  // the fine nodes to pass to `add`, in order

  // `fine` is [3, pitch], and zero past its last node.
  TH_INLINE void add(int i, int j, const T* fine) const {
    restrict_along_z(fine);
    const Targets& ty = y_[j - source.y0];
    const int m = links_.coarse.z.nodes(), pitch = links_.pitch;
    const T* const row = links_.row;
    for (int b = 0; b < ty.count; ++b) {
      T* const sum = sums_ + ty.node[b] % 2 * 3 * pitch;
      const T weight = ty.weight[b];
      const bool fresh = ty.fresh[b];
      for (int k = 0; k < m; k += kWidth<T>) {
        TH_UNROLL
        for (int at = k, c = 0; c < 3; ++c, at += pitch)
          store(sum + at, weight * load(row + at) + (fresh ? Vec<T>{} : load(sum + at)));
      }
      if (ty.last[b]) add_to_field(x_[i - source.x0], ty.node[b], ty.fixed[b], sum);
    }
  }

 private:
  // The coarse nodes of this tile to which one fine position contributes. `fresh` marks a node's
  // first contribution, which overwrites the node instead of adding to it, and `last` its last.
  struct Targets {
    int count, node[2], fixed[2];
    bool fresh[2], last[2];
    T weight[2];
  };

  // Takes a row that is restricted along y and z to the coarse planes.
  TH_INLINE void add_to_field(const Targets& tx, int j, int fixed, const T* row) const {
    const int m = links_.coarse.z.nodes(), pitch = links_.pitch;
    for (int a = 0; a < tx.count; ++a) {
      const T weight = tx.weight[a];
      const bool fresh = tx.fresh[a];
      T* const to = field_ + links_.coarse.node_row(tx.node[a], j).vector;
      const Masks<T> masks = masks_[tx.fixed[a] | fixed];
      for_row<T>(m, [&](auto lanes, int k) TH_LAMBDA {
        Vec<T> sum[3];
        TH_UNROLL
        for (int c = 0; c < 3; ++c) {
          sum[c] = weight * load(masks.row[c] + k) * load(row + c * pitch + k);
          if (!fresh) sum[c] += lanes.load(to + c * m + k);
        }
        TH_UNROLL
        for (int c = 0; c < 3; ++c) lanes.store(to + c * m + k, sum[c]);
      });
    }
  }

  // Lists the Targets of each fine position along one axis. It first lowers `begin`, so that
  // [begin, end) holds every fine position that contributes to the tile's coarse nodes.
  static const Targets* plan(const Link& link, int index, int load_case, int& begin, int end,
                             Scratch& scratch) {
    const int first = link.below(begin);
    const int last = end == link.fine.nodes() ? link.coarse.nodes() : link.below(end);
    begin = link.first(first);
    while (link.share<T>(begin, first) == 0) ++begin;
    Targets* targets = scratch.zeros<Targets>(end - begin);
    for (int node = first; node < last; ++node) {
      bool* latest = nullptr;
      for (int i = larger(begin, link.first(node)); i < smaller(end, link.first(node) + 4); ++i) {
        const T weight = link.share<T>(i, node);
        // On a mirrored axis, the last coarse node may get no contribution, but must still be
        // written.
        if (weight == 0 && (latest || i < end - 1)) continue;
        Targets& t = targets[i - begin];
        t.node[t.count] = node;
        t.fixed[t.count] = fixed_components(link.coarse, index, node, load_case);
        t.weight[t.count] = weight;
        t.fresh[t.count] = !latest;
        latest = &t.last[t.count++];
      }
      if (latest) *latest = true;
    }
    return targets;
  }

  TH_INLINE void restrict_along_z(const T* fine) const {
    using V = Vec<T>;
    constexpr int W = kWidth<T>;
    const int m = links_.coarse.z.nodes(), n = links_.z.fine.nodes();
    const bool halved = links_.z.halved();
    for (int c = 0; c < 3; ++c, fine += links_.fine_pitch) {
      T* const to = links_.row + c * links_.pitch;
      V spill{};
      for (int k = 0; k <= links_.coarse.z.elements; k += W) {
        if (!halved) {
          store(to + k, load(fine + k));
          continue;
        }
        const V a = 2 * k < n ? load(fine + 2 * k) : V{};
        const V b = 2 * k + W < n ? load(fine + 2 * k + W) : V{};
        const V even = alternate<T, 0>(a, b), odd = alternate<T, 1>(a, b);
        const V above = load(links_.even + k) * even + load(links_.odd + k) * odd;
        store(to + k, even + odd - above + one_before<T>(spill, above));
        spill = above;
      }
      if (links_.coarse.z.boundary == kMirrorOdd) to[m - 1] += to[m];
    }
    if (links_.coarse.z.periodic()) wrap_ends(links_.row, links_.pitch, m);
  }

  RowLinks<T> links_;
  const Masks<T>* masks_;
  T* field_;
  T* sums_;  // [2, 3, pitch]: the even and the odd coarse row that are being summed along y
  const Targets *x_, *y_;
};

}  // namespace homo::cpu
