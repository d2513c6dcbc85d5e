// How the nodes of a pass are divided among blocks and their threads.
#pragma once

#include <initializer_list>

#include "device.h"

namespace homo::cuda {

// A thread's place along y or z.
struct Seat {
  int position;       // of its node, and of the element that starts there
  int node, element;  // the stored ones, or -1
  int before, after;  // the steps to the neighbouring threads, which wrap around the tile
  bool writes;
};

// The tiles along y or z. Where two tiles meet they overlap, and each has a thread that does not
// write. There is no such thread at a mirror, nor where one tile spans the whole axis.
struct Span {
  int tiles, threads;

  // The fewest tiles of at most `most` threads, all of one size. `most` is 3 or more.
  Span(const Axis& axis, int most) {
    const int positions = axis.elements + !axis.periodic();
    const int inner = axis.periodic() ? positions : positions - 2;
    tiles = positions <= most ? 1 : ceil_div(inner, most - 2);
    threads = tiles == 1 ? positions : ceil_div(inner, tiles) + 2;
  }

  TH_INLINE Seat seat(const Axis& axis, int tile, int thread) const {
    const bool ring = axis.periodic() && tiles == 1, split_ring = axis.periodic() && tiles > 1;
    const bool first = thread == 0, last = thread == threads - 1;
    const int position = tile * (threads - 2) + thread - split_ring;
    const bool inside = position <= axis.elements;
    const bool overlaps =
        (first && (split_ring || tile > 0)) || (last && (split_ring || tile + 1 < tiles));
    return {position,
            inside ? axis.node(position) : -1,
            inside && (ring || !last) ? axis.element(position) : -1,
            first ? threads - 1 : -1,
            last ? 1 - threads : 1,
            !overlaps && position < axis.nodes()};
  }
};

// The tiles of one system. They do not depend on the GPU, so neither does the order of summation.
struct Tiles {
  Span y, z;
  int planes, along_x;

  Tiles(const Grid& grid, int64_t systems, int most_threads, bool is_coarse)
      : y(grid.y, 3), z(grid.z, 3) {
    // The shape that needs the fewest threads. Rows stay long, so that their loads coalesce.
    for (const int width : {18, 26, 34, 50, 66, 130, 258, most_threads}) {
      Tiles other = *this;
      other.z = Span(grid.z, smaller(width, most_threads));
      other.y = Span(grid.y, larger(3, most_threads / other.z.threads));
      if (other.threads() <= most_threads && other.cost() <= cost()) *this = other;
    }
    // About a thousand blocks fill a large GPU, but each recomputes one plane. A coarse level is
    // little work, so there a short march matters more than that waste.
    const int64_t wanted = ceil_div<int64_t>(1024, larger<int64_t>(1, systems) * y.tiles * z.tiles);
    const int n = grid.x.nodes();
    planes =
        ceil_div(n, int(larger<int64_t>(1, smaller<int64_t>(wanted, n / (is_coarse ? 2 : 16)))));
    along_x = ceil_div(n, planes);
  }

  int threads() const { return ceil_div(y.threads * z.threads, kWarp) * kWarp; }
  TH_INLINE int64_t count() const { return int64_t(along_x) * y.tiles * z.tiles; }

 private:
  int64_t cost() const { return int64_t(threads()) * y.tiles * z.tiles; }
};

}  // namespace homo::cuda
