// How the nodes of a pass are divided among tasks.
#pragma once

#include "../kernels/grid.h"
#include "threads.h"

namespace homo::cpu {

// The nodes [x0, x1) x [y0, y1) of one system.
struct Tile {
  int64_t cell;
  int slot;
  int x0, x1, y0, y1;
  int band;  // the tile's index along y
};

// Cuts the systems into tiles that start on even nodes. The cuts along y depend only on the grid's
// shape, so that sums do not depend on the number of threads.
class Tiling {
 public:
  Tiling(const Grid& grid, const Systems& systems, int value_bytes)
      : systems_(systems),
        work_(grid.nodes() * systems.count()),
        nx_(grid.x.nodes()),
        ny_(grid.y.nodes()) {
    const int row_bytes = 9 * value_bytes * (grid.z.nodes() + 32);
    bands_ = ceil_div(ny_, larger(16, kPlaneBytes / row_bytes));
    const int64_t columns = systems.count() * bands_, threads = thread_count();
    const bool shared = threads > 1 && work_ >= kSerialWork;
    // Several tasks per thread balance the load when regions are void or a core is busy. Each tile
    // recomputes one plane, so tiles must not be too short.
    const int64_t wanted = larger(ceil_div(threads, columns),
                                  smaller<int64_t>(ceil_div(8 * threads, columns), nx_ / 32));
    slabs_ = shared ? int(larger<int64_t>(1, smaller<int64_t>(wanted, nx_ / 4))) : 1;
  }

  int bands() const { return bands_; }

  // Calls body(tile, scratch) for every tile of the systems that run.
  template <class Body>
  void run(Body body) const {
    run_tasks(systems_.count() * slabs_ * bands_, work_, [&](int64_t task) {
      if (!systems_.runs(task / bands_ / slabs_)) return;
      Scratch scratch;
      body(tile(task), scratch);
    });
  }

 private:
  Tile tile(int64_t index) const {
    const int band = int(index % bands_), slab = int(index / bands_ % slabs_);
    const int64_t system = index / bands_ / slabs_;
    return {system / systems_.cases,
            int(system % systems_.cases),
            cut(nx_, slab, slabs_),
            cut(nx_, slab + 1, slabs_),
            cut(ny_, band, bands_),
            cut(ny_, band + 1, bands_),
            band};
  }

  static constexpr int kPlaneBytes = 384 << 10;  // so that a tile's data for one plane fits in L2

  static int cut(int n, int part, int parts) {
    return part == parts ? n : int(int64_t(n) * part / parts) & ~1;
  }

  Systems systems_;
  int64_t work_;
  int nx_, ny_, bands_, slabs_;
};

}  // namespace homo::cpu
