// Stencils over scalar fields on the CPU: the diagonal, coarsening and the design filter.
#include "device.h"
#include "threads.h"

namespace homo::cpu {

template <class T>
void Device::diagonal(const Diagonal<T>& job) const {
  const Grid& grid = job.grid;
  const int n = grid.z.elements, pitch = pitch_for<T>(n + 1);
  const int fields = job.moved == job.scale ? 1 : 2;
  for_planes(job.cells, grid.x.nodes(), job.cells * grid.nodes() / 4, [&](Scratch& scratch) {
    T* const rows =
        scratch.zeros<T>(4 * fields * pitch);  // [field, j & 1, dx]; element k is at k + 1
    T* const shares = scratch.zeros<T>(pitch);
    for (int k = 0; k < pitch; ++k) shares[k] = grid.z.node_share(k);
    return [&, rows, shares](int64_t cell, int i) {
      for (int j = -1; j < grid.y.nodes(); ++j) {
        for (int t = 0; t < 2 * fields; ++t) {
          const int dx = t % 2, field = t / 2;
          const T* const from = (field ? job.moved : job.scale) + cell * grid.elements() +
                                grid.element_row(grid.x.image(i - 1 + dx), grid.y.image(j));
          T* const to = rows + (4 * field + 2 * (j & 1) + dx) * pitch;
          for_row<T>(n,
                     [&](auto lanes, int k) TH_LAMBDA { store(to + 1 + k, lanes.load(from + k)); });
          to[0] = from[grid.z.image(-1)];
          to[n + 1] = from[grid.z.image(n)];
        }
        if (j < 0) continue;
        T* const out = job.inverse + cell * grid.nodes() + grid.node_row(i, j).scalar;
        const T share = grid.x.node_share(i) * grid.y.node_share(j);
        for_row<T>(grid.z.nodes(), [&](auto lanes, int k) TH_LAMBDA {
          Vec<T> s[8], m[8];
          TH_UNROLL
          for (int e = 0; e < 8; ++e) {
            const T* const at = rows + (e & 3) * pitch + k + (e >> 2);
            s[e] = load(at);
            m[e] = fields == 1 ? s[e] : load(at + 4 * pitch);
          }
          lanes.store(out + k, job.invert(s, m, share * load(shares + k)));
        });
      }
    };
  });
}

template <class T>
void Device::coarsen(const Coarsening<T>& job) const {
  const Grid &fine = job.fine, &coarse = job.coarse;
  const int n = fine.z.elements, m = coarse.z.elements;
  for_planes(job.cells, coarse.x.elements, job.cells * fine.elements() / 8, [&](Scratch& scratch) {
    T* const mean = scratch.zeros<T>(pitch_for<T>(n));
    Cover<T>* const along_z = scratch.zeros<Cover<T>>(m);
    for (int k = 0; k < m; ++k) along_z[k] = Cover<T>({fine.z, coarse.z}, k);
    return [&, mean, along_z](int64_t cell, int i) {
      const Cover<T> x({fine.x, coarse.x}, i);
      for (int j = 0; j < coarse.y.elements; ++j) {
        const Cover<T> y({fine.y, coarse.y}, j);
        std::memset(mean, 0, n * sizeof(T));
        for (int t = 0; t < 9; ++t) {
          const T part = x.part[t / 3] * y.part[t % 3];
          if (part == 0) continue;
          const T* const from = job.scale + cell * fine.elements() +
                                fine.element_row(x.element[t / 3], y.element[t % 3]);
          for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
            store(mean + k, load(mean + k) + part * lanes.load(from + k));
          });
        }
        T* const out = job.out + cell * coarse.elements() + coarse.element_row(i, j);
        for (int k = 0; k < m; ++k) {
          const Cover<T>& z = along_z[k];
          out[k] = z.part[0] * mean[z.element[0]] + z.part[1] * mean[z.element[1]] +
                   z.part[2] * mean[z.element[2]];
        }
      }
    };
  });
}

// For each offset along z, the filter first sums whole rows over the offsets along x and y. Only
// that sum then needs its ends extended by periodic or mirror images.
template <class T>
void Device::correlate(const Correlation<T>& job) const {
  const Grid& grid = job.grid;
  const int n = grid.z.elements, rx = job.reach[0], ry = job.reach[1], rz = job.reach[2];
  const int columns = (2 * rx + 1) * (2 * ry + 1), pitch = pitch_for<T>(n + 2 * rz);
  struct Tap {
    T weight;
    int column;
  };
  std::vector<std::vector<Tap>> layers(2 * rz + 1);
  for (int dz = -rz; dz <= rz; ++dz) {
    for (int column = 0; column < columns; ++column) {
      const T weight = job.tap(column / (2 * ry + 1) - rx, column % (2 * ry + 1) - ry, dz);
      if (weight != 0) layers[dz + rz].push_back({weight, column});
    }
  }
  for_planes(job.cells, grid.x.elements, job.cells * grid.elements() / 4, [&](Scratch& scratch) {
    const T** const rows = scratch.zeros<const T*>(columns);
    T* const sums = scratch.zeros<T>(size_t(2 * rz + 1) * pitch) + rz;
    return [&, rows, sums](int64_t cell, int i) {
      for (int j = 0; j < grid.y.elements; ++j) {
        for (int dx = -rx, column = 0; dx <= rx; ++dx) {
          const T* const plane =
              job.field + cell * grid.elements() + grid.element_row(grid.x.image(i + dx), 0);
          for (int dy = -ry; dy <= ry; ++dy)
            rows[column++] = plane + int64_t(n) * grid.y.image(j + dy);
        }
        for (int layer = 0; layer <= 2 * rz; ++layer) {
          T* const sum = sums + layer * pitch;
          for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
            Vec<T> total{};
            for (const Tap& tap : layers[layer])
              total += tap.weight * lanes.load(rows[tap.column] + k);
            store(sum + k, total);
          });
          for (int k = layer - rz; k < 0; ++k) sum[k] = sum[grid.z.image(k)];
          for (int k = n; k < n + layer - rz; ++k) sum[k] = sum[grid.z.image(k)];
        }
        T* const out = job.out + cell * grid.elements() + grid.element_row(i, j);
        for_row<T>(n, [&](auto lanes, int k) TH_LAMBDA {
          Vec<T> total{};
          for (int layer = 0; layer <= 2 * rz; ++layer)
            total += load(sums + layer * (pitch + 1) - rz + k);
          lanes.store(out + k, total);
        });
      }
    };
  });
}

TH_INSTANTIATE_STENCILS(float)
TH_INSTANTIATE_STENCILS(double)

}  // namespace homo::cpu
