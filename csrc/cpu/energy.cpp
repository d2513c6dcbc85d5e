// The homogenized C and its sensitivities on the CPU.
#include "device.h"
#include "medium.h"
#include "rows.h"

namespace homo::cpu {
namespace {

// The displacements around one row of elements, for every load case.
template <class T, class Law>
class Surroundings {
 public:
  using Strain = typename Law::template Strain<Vec<T>>;

  Surroundings(const Solution<T, Law>& solution, Scratch& scratch)
      : solution_(solution), pitch_(pitch_for<T>(solution.grid.z.elements)) {
    rows_ = scratch.zeros<T>(size_t(solution.systems.cases) * 12 * pitch_);
    ends_ = scratch.unset<RowEnds<T>>(solution.systems.cases);
    for (int slot = 0; slot < solution.systems.cases; ++slot)
      ends_[slot] = RowEnds<T>(solution.grid.z, solution.systems.load_case(slot));
  }

  // Moves to the row (i, j). The rows of a plane must be visited in order, from j = 0.
  void move_to(int64_t cell, int i, int j) {
    if (j == 0) {
      open_planes(cell, i);
      stage(0);
    }
    stage(j + 1);
    j_ = j;
  }

  // Prefetches a share of the next rows, so that their loading overlaps with the arithmetic at k.
  TH_INLINE void prefetch(int k) const {
    for (int r = 0; r < 2 * solution_.systems.cases; ++r) {
      TH_UNROLL
      for (int line = 0; line < ceil_div(3 * kBytes, 64); ++line)
        __builtin_prefetch(
            reinterpret_cast<const char*>(planes_[r].stored + next_ + 3 * k) + 64 * line, 0, 2);
    }
  }

  TH_INLINE void strains(int k, Strain (&out)[kMaxCases]) const {
    prefetch(k);
    for (int p = 0; p < solution_.cases(); ++p) {
      const int slot = solution_.slot(p);
      const T* const sides[2] = {row(slot, 0, j_) + k, row(slot, 0, j_ + 1) + k};
      solution_.strain(
          p,
          [&](int c, int dx, int dy, int dz)
              TH_LAMBDA { return load(sides[dy] + (3 * dx + c) * pitch_ + dz); },
          out[p]);
    }
  }

 private:
  T* row(int slot, int dx, int j) const {
    return rows_ + (4 * slot + 2 * (j & 1) + dx) * 3 * pitch_;
  }

  // One load case's plane of nodes, at the low or the high x of the elements.
  struct Plane {
    const T* stored;
    int negated;
  };

  void open_planes(int64_t cell, int i) {
    for (int r = 0; r < 2 * solution_.systems.cases; ++r) {
      const Position x(solution_.grid.x, 0, i + r % 2, solution_.systems.load_case(r / 2));
      planes_[r] = {solution_.u.of(cell, r / 2) + solution_.grid.node_row(x.node, 0).vector,
                    x.negated};
    }
  }

  void stage(int j) {
    const Axis y = solution_.grid.y;
    const int n = solution_.grid.z.nodes(), pitch = pitch_, first = 3 * n * y.node(j);
    for (int r = 0; r < 2 * solution_.systems.cases; ++r) {
      T* const to = row(r / 2, r % 2, j);
      const int negated = negated_components(y, 1, j, solution_.systems.load_case(r / 2));
      copy_to_scratch(planes_[r].stored + first, n, pitch, to);
      ends_[r / 2].finish(to, planes_[r].negated ^ negated);
    }
    next_ = first + 3 * n;
  }

  const Solution<T, Law>& solution_;
  int pitch_, j_ = 0;
  T* rows_;
  RowEnds<T>* ends_;  // [slot]
  Plane planes_[2 * kMaxCases];
  int next_ = 0;  // where the rows after the staged ones begin in their planes
};

// A bit set of pairs of cases p <= q. Bit kMaxCases * q + p is wanted(p, q).
template <class Wanted>
uint64_t pairs_where(int cases, Wanted wanted) {
  uint64_t pairs = 0;
  for (int q = 0; q < cases; ++q) {
    for (int p = 0; p <= q; ++p) pairs |= uint64_t(wanted(p, q)) << (kMaxCases * q + p);
  }
  return pairs;
}

// Sets held[k] to the smallest inverse diagonal of the four nodes at z = k around the row of
// elements (i, j). It is 0 if any of them lies in the void.
template <class T>
void least_around(const Grid& grid, const T* inverse_diagonal, int i, int j, T* held) {
  const T* rows[4];
  for (int r = 0; r < 4; ++r) {
    rows[r] =
        inverse_diagonal + grid.node_row(grid.x.node(i + r / 2), grid.y.node(j + r % 2)).scalar;
  }
  for_row<T>(grid.z.nodes(), [&](auto lanes, int k) TH_LAMBDA {
    store(held + k, smaller(smaller(lanes.load(rows[0] + k), lanes.load(rows[1] + k)),
                            smaller(lanes.load(rows[2] + k), lanes.load(rows[3] + k))));
  });
  held[grid.z.elements] = held[grid.z.node(grid.z.elements)];
}

// Adds the mutual energies of one SIMD vector of elements, which starts at z = k.
template <class T, class Law>
TH_INLINE void add_energies(const Medium<T, Law>& medium, const Surroundings<T, Law>& around, int k,
                            const Vec<T> (&constants)[Law::kConstants], uint64_t pairs,
                            Sum<T> (&sums)[kMaxCases][kMaxCases]) {
  typename Surroundings<T, Law>::Strain d[kMaxCases];
  around.strains(k, d);
  for (int q = 0; pairs; ++q, pairs >>= kMaxCases) {
    const auto force = medium.resistance(d[q], constants);
    for (int p = 0; p <= q; ++p) {
      if (pairs >> p & 1) sums[q][p].add(work(d[p], force));
    }
  }
}

// Adds the derivative of the weighted sum of the energies with respect to each material constant.
template <class T, class Law>
TH_INLINE void add_derivatives(const Medium<T, Law>& medium, const Surroundings<T, Law>& around,
                               int k, const T (&weights)[kMaxCases][kMaxCases], uint64_t pairs,
                               Vec<T> (&derivatives)[Law::kConstants]) {
  typename Surroundings<T, Law>::Strain d[kMaxCases];
  around.strains(k, d);
  for (int q = 0; pairs; ++q, pairs >>= kMaxCases) {
    if (pairs % (1 << kMaxCases) == 0) continue;
    typename Surroundings<T, Law>::Strain mixed;
    TH_UNROLL
    for (int m = 0; m < mixed.kSize; ++m) mixed[m] = Vec<T>{};
    for (int p = 0; p <= q; ++p) {
      if (!(pairs >> p & 1)) continue;
      TH_UNROLL
      for (int m = 0; m < mixed.kSize; ++m) mixed[m] += weights[q][p] * d[p][m];
    }
    medium.add_derivatives(d[q], mixed, derivatives);
  }
}

}  // namespace

template <class T, class Law>
void Device::stiffness(const Stiffness<T, Law>& job) const {
  const Solution<T, Law>& solution = job.solution;
  const Medium<T, Law>& medium = solution.medium;
  const Grid& grid = solution.grid;
  const int n = grid.z.elements, cases = solution.cases();
  const int64_t cells = solution.systems.cells, size = grid.elements();
  const uint64_t pairs = pairs_where(cases, [&](int p, int q) { return solution.coupled(p, q); });
  Partials partials(cells, grid.x.elements, cases * cases);
  for_planes(cells, grid.x.elements, solution.systems.count() * size, [&](Scratch& scratch) {
    T* const shares = scratch.zeros<T>(pitch_for<T>(n));
    for (int k = 0; k < n; ++k) shares[k] = grid.z.element_share(k);
    return
        [&, shares, around = Surroundings<T, Law>(solution, scratch)](int64_t cell, int i) mutable {
          Sum<T> sums[kMaxCases][kMaxCases];
          for (int j = 0; j < grid.y.elements; ++j) {
            const T* const row = job.scale + cell * medium.fields() * size + grid.element_row(i, j);
            const T share = grid.x.element_share(i) * grid.y.element_share(j);
            around.move_to(cell, i, j);
            for (int k = 0; k < n; k += kWidth<T>) {
              Vec<T> constants[Law::kConstants];
              if (!read_constants(medium, medium.fields(), row + k, size, n - k, constants))
                continue;
              TH_UNROLL
              for (Vec<T>& constant : constants) constant *= share * load(shares + k);
              add_energies(medium, around, k, constants, pairs, sums);
            }
          }
          double* const out = partials.at(cell, i);
          for (int q = 0; q < cases; ++q) {
            for (int p = 0; p <= q; ++p)
              out[p * cases + q] = out[q * cases + p] = sums[q][p].total();
          }
        };
  });
  partials.total(job.out);
}

template <class T, class Law>
void Device::sensitivity(const Sensitivity<T, Law>& job) const {
  const Solution<T, Law>& solution = job.solution;
  const Medium<T, Law>& medium = solution.medium;
  const Grid& grid = solution.grid;
  const int n = grid.z.elements;
  const int64_t cells = solution.systems.cells, size = grid.elements();
  for_planes(cells, grid.x.elements, solution.systems.count() * size, [&](Scratch& scratch) {
    T* const held = scratch.zeros<T>(pitch_for<T>(n));
    return [&, held, around = Surroundings<T, Law>(solution, scratch)](int64_t cell,
                                                                       int i) mutable {
      T weights[kMaxCases][kMaxCases];
      const uint64_t pairs = pairs_where(solution.cases(), [&](int p, int q) {
        return (weights[q][p] = job.weight(cell, p, q)) != 0;
      });
      for (int j = 0; j < grid.y.elements; ++j) {
        T* const out = job.out + cell * medium.fields() * size + grid.element_row(i, j);
        around.move_to(cell, i, j);
        least_around(grid, job.inverse_diagonal + cell * grid.nodes(), i, j, held);
        for (int k = 0; k < n; k += kWidth<T>) {
          const Vec<T> least = smaller(load(held + k), load(held + k + 1));
          const Part<T> lanes{smaller(n - k, kWidth<T>)};
          Vec<T> derivatives[Law::kConstants] = {};
          if (any<T>(least)) add_derivatives(medium, around, k, weights, pairs, derivatives);
          for (int f = 0; f < medium.fields(); ++f) {
            lanes.store(out + f * size + k, least > 0 ? medium.along(f, derivatives) : Vec<T>{});
          }
        }
      }
    };
  });
}

TH_FOR_LAWS(TH_INSTANTIATE_ENERGY)

}  // namespace homo::cpu
