// Packed vectors on the CPU. A SIMD vector holds the systems of one component of one node.
#include "../packed_ops.h"
#include "device.h"
#include "threads.h"

namespace homo::cpu {
namespace {

using packed::kMaxSums;

// Rows whose sums are formed in T, before they are added in float64.
constexpr int kRun = 256;

// Access to the first `count` lanes. A masked store is slow on AMD's processors, so the usual
// counts are written in plain pieces.
template <class T>
struct Few : Part<T> {
  TH_INLINE void store(T* p, Vec<T> v) const {
    if constexpr (kBytes == 32) {
      using Half = typename VectorOf<T, kWidth<T> / 2>::Unaligned;
      const auto bits = Vec<double>(v);
      const auto low = Half(VectorOf<double, 2>::Type{bits[0], bits[1]});
      const int bytes = this->count * sizeof(T);
      if (bytes == 32) return cpu::store(p, v);
      if (bytes == 24 || bytes == 16) {
        *reinterpret_cast<Half*>(p) = low;
        const double rest = bits[2];
        if (bytes == 24) std::memcpy(p + kWidth<T> / 2, &rest, 8);
        return;
      }
      if (bytes == 12) {
        p[0] = v[0], p[1] = v[1], p[2] = v[2];
        return;
      }
    }
    Part<T>::store(p, v);
  }
};

// Calls body(lanes, system) for each SIMD vector of the systems.
template <class T, class Body>
TH_INLINE void for_systems(int systems, Body body) {
  for (int s = 0; s < systems; s += kWidth<T>) body(Few<T>{{smaller(kWidth<T>, systems - s)}}, s);
}

// Calls body(row, sums) for some rows, and adds their sums to `total`, which is [system, width].
template <class T, class Body>
TH_INLINE void sum_rows(int64_t first, int64_t end, int count, int width, double* total,
                        Body body) {
  for (; first < end; first += kRun) {
    Vec<T> sums[kMaxSums] = {};
    for (int64_t row = first; row < smaller(end, first + kRun); ++row) body(row, sums);
    for (int m = 0; m < count * width; ++m) total[m] += sums[m % width][m / width];
  }
}

// Marches over some x-planes of nodes. Two buffers hold the planes below and above a plane of
// elements, so no two tasks write to the same place.
template <class T, class Law, class Pass, bool kCube>
struct MeshMarch {
  using V = Vec<T>;
  static constexpr int kSize = packed::kSizeOf<Law>;

  // A node in a buffer.
  struct Staged {
    V x[kSize], force[kSize];
  };

  const packed::Elements<T, Law> elements;
  const Pass pass;
  const Few<T> lanes;
  const int system, width;
  Staged *below, *above;

  int first_node(int plane) const { return elements.mesh.firsts[2 * plane]; }
  int first_element(int plane) const { return elements.mesh.firsts[2 * plane + 1]; }
  int next(int plane) const { return (plane + 1) % elements.mesh.planes; }

  void stage(int plane, Staged* to) const {
    const MeshMarch self = *this;  // a copy cannot be changed by the stores, and stays in registers
    for (int64_t node = first_node(plane), end = first_node(plane + 1); node < end; ++node, ++to) {
      TH_UNROLL
      for (int c = 0; c < kSize; ++c) {
        const int64_t at = self.pass.mirrors.layout.at(node, c, self.system);
        to->x[c] = self.pass.x ? self.lanes.load(self.pass.x + at) : V{};
        to->force[c] = V{};
      }
    }
  }

  // Adds the forces of a plane of elements to the buffers, and their energy to `total`.
  __attribute__((noinline)) void add_forces(int plane, double* total) const {
    const MeshMarch self = *this;
    const int first = first_element(plane), end = first_element(plane + 1);
    if (first == end) return;
    const int32_t* const corners = elements.mesh.corners;
    const bool folded = corners[8 * int64_t(first)] == corners[8 * int64_t(first) + 4];
    Staged* const low = below - first_node(plane);
    Staged* const high = folded ? low : above - first_node(next(plane));
    // While the arithmetic runs, fetch what `finish` and the next `stage` will need.
    const int64_t row = kSize * pass.mirrors.layout.systems;
    const int64_t own = row * first_node(plane), ahead = row * first_node(next(next(plane)));
    sum_rows<T>(
        first, end, lanes.count, width, total, [&](int64_t e, V(&sums)[kMaxSums]) TH_LAMBDA {
          const int32_t* const at = corners + 8 * e;
          Staged* nodes[8];
          TH_UNROLL
          for (int k = 0; k < 8; ++k) nodes[k] = (k < 4 ? low : high) + at[k];
          if constexpr (!Pass::kStrained) {
            const int64_t here = row * at[0];
            for (int line = 0; line < (kSize == 3 ? 2 : 1); ++line) {
              const int64_t offset = here + line * 64 / sizeof(T);
              __builtin_prefetch(self.pass.x + offset - own + ahead, 0, 1);
              __builtin_prefetch(self.pass.out + offset, 0, 1);
              if (self.pass.b) __builtin_prefetch(self.pass.b + offset, 0, 1);
            }
          }
          const auto read = [&](int c, int k) TH_LAMBDA { return nodes[k]->x[c]; };
          const auto emit = [&](int c, int k, V force) TH_LAMBDA { nodes[k]->force[c] += force; };
          // Only the products are frequent enough to deserve a second copy of the code.
          if (Pass::kStrained || __builtin_expect(self.elements.is_folded(at), 0)) {
            sums[1] += self.elements.template forces<Pass::kStrained, true, kCube>(
                self.lanes, e, self.system, read, emit);
          } else {
            self.elements.template forces<false, false, kCube>(self.lanes, e, self.system, read,
                                                               emit);
          }
        });
  }

  // Gives the forces in `below` to the pass.
  void finish(int plane, double* total) const {
    const MeshMarch self = *this;
    Staged* const low = below - first_node(plane);
    sum_rows<T>(first_node(plane), first_node(plane + 1), lanes.count, width, total,
                [&](int64_t node, V(&sums)[kMaxSums]) TH_LAMBDA {
                  Staged own = low[node];
                  sums[0] += self.pass.finish(self.lanes, node, self.system, own.x, own.force);
                });
  }

  void run(int first, int end, Partials& partials) {
    const int before = (first ? first : elements.mesh.planes) - 1;
    double unused[packed::kMaxSystems * kMaxSums] = {};
    stage(before, below);
    stage(first, above);
    add_forces(before, unused);
    for (int plane = first; plane < end; ++plane) {
      std::swap(below, above);
      stage(next(plane), above);
      add_forces(plane, partials.at(0, plane) + system * width);
      finish(plane, partials.at(0, plane) + system * width);
    }
  }
};

}  // namespace

template <class T, class Job>
void Device::for_rows(const packed::Rows& rows, const Job& shared) const {
  // With several SIMD vectors of systems, a task's rows are read again and should still be cached.
  const int64_t size = rows.work > 1 ? kRun : 8 * kRun, tasks = ceil_div(rows.rows, size);
  Partials partials(1, tasks, rows.systems * rows.width);
  run_tasks(tasks, rows.rows * rows.work, [&](int64_t task) {
    const Job job = shared;
    for_systems<T>(rows.systems, [&](Few<T> lanes, int system) TH_LAMBDA {
      sum_rows<T>(task * size, smaller(rows.rows, (task + 1) * size), lanes.count, rows.width,
                  partials.at(0, task) + system * rows.width,
                  [&](int64_t row, Vec<T>(&sums)[kMaxSums])
                      TH_LAMBDA { job.run(lanes, row, system, sums); });
    });
  });
  partials.total(rows.sums);
}

template <class T, class Law, class Pass>
void Device::for_mesh(const packed::Rows& rows, const packed::Elements<T, Law>& elements,
                      const Pass& pass) const {
  const packed::Mesh<T>& mesh = elements.mesh;
  // Each task computes one plane of elements twice, so tasks should not be thin.
  const int threads = thread_count(), most = threads == 1 ? 1 : 2 * threads;
  const int tasks = smaller(mesh.planes, larger(threads, smaller(most, mesh.planes / 16)));
  const auto first_plane = [&](int64_t task) {  // tasks have about as many nodes each
    int plane = 0;
    while (plane < mesh.planes && int64_t(mesh.firsts[2 * plane]) * tasks < mesh.nodes * task)
      ++plane;
    return plane;
  };
  Partials partials(1, mesh.planes, rows.systems * rows.width);
  run_tasks(tasks, 6 * mesh.elements, [&](int64_t task) {
    const int first = first_plane(task), end = first_plane(task + 1);
    if (first == end) return;
    int widest = 0;
    for (int p = first - 1; p <= end; ++p) {
      const int32_t* const firsts = mesh.firsts + 2 * ((p + mesh.planes) % mesh.planes);
      widest = larger(widest, firsts[2] - firsts[0]);
    }
    for_systems<T>(rows.systems, [&](Few<T> lanes, int system) {
      Scratch scratch;
      const auto march = [&]<bool kCube>() {
        using March = MeshMarch<T, Law, Pass, kCube>;
        auto* const buffers = scratch.unset<typename March::Staged>(2 * size_t(widest));
        March{elements, pass, lanes, system, rows.width, buffers, buffers + widest}.run(first, end,
                                                                                        partials);
      };
      if constexpr (Law::kConstants == 1 && !Pass::kStrained) {
        if (elements.medium.law.is_cube) return march.template operator()<true>();
      }
      march.template operator()<false>();
    });
  });
  partials.total(rows.sums);
}

}  // namespace homo::cpu

STABLE_TORCH_LIBRARY_IMPL(torch_homo, CPU, m) {
  homo::packed::Ops<homo::cpu::open<homo::Tensor>>::implement(m);
}
