// The product K x over a tile: plane by plane along x, in blocks of a few rows along y.
//
// Each element is computed once, and shares parts of the Hadamard transform with its neighbours. A
// row passes its upper faces to the next row, a SIMD vector passes its last lane to the next vector
// along z, and a plane passes its forces to the next plane. A tile recomputes one row and one plane
// of elements at its low sides, so that no two tiles write the same node. A block is copied to
// scratch memory ("staged"), multiplied and written while it is in the L1 cache.
#pragma once

#include "medium.h"
#include "rows.h"
#include "tiles.h"

namespace homo::cpu {

constexpr int kMaxBlockRows = 16;

// The parts of the fields that the next block will access. They are prefetched during the
// arithmetic of the current block, so that memory traffic and arithmetic overlap.
template <class T>
struct Upcoming {
  const T* vectors[3];
  const T* scalars[2];

  TH_INLINE void fetch() {
    TH_UNROLL
    for (const T*& p : vectors) {
      constexpr int kLines = ceil_div(3 * kBytes, 64);
      for (int line = 0; line < kLines; ++line) {
        __builtin_prefetch(reinterpret_cast<const char*>(p) + 64 * line, 0, 2);
      }
      p += 3 * kWidth<T>;
    }
    TH_UNROLL
    for (const T*& p : scalars) {
      __builtin_prefetch(p, 0, 2);
      p += kWidth<T>;
    }
  }
};

// What one SIMD vector of elements passes on to the vector in the next row along y.
template <class T>
struct Column {
  Vec<T> faces[3][4], forces[3][4];  // the modes of its upper faces, and the forces on them
  bool live;                         // whether both are set; false if the last row was void here
};

template <class T>
struct Block {
  int rows, elements, pitch, load_case;
  const T* scales[kMaxBlockRows];  // each row's first field, or `void_row`
  const T* void_row;
  int64_t field_stride;
  T shares[kMaxBlockRows];  // the weight of each row's energy
  const T* z_shares;        // the weight of each element's energy within a row
  const T* nodes[2];        // at low and high x: [rows + 1, 3, pitch]
  Column<T>* columns;       // [vector]
  Vec<T>* carries;          // [rows, vector, 3]
  T* force;                 // [rows, 3, pitch]: K x on the nodes at low x
  Upcoming<T> upcoming;
  Vec<Integer<T>> load_cases;  // in a bundle, each lane's `load_case`
};

// Computes K x for a block. If kStrained, it also sets energy[part] to the block's energy, for each
// of the law's parts. `medium` points to a Medium<T, Law>.
//
// A SIMD vector holds neighbours along z or, if kBundled, one element of each system of a bundle
// (see bundle.h). The block's lengths count values in both cases.
template <class T, class Law, bool kStrained, bool kBundled>
void element_block(const void* medium, const Block<T>& block, Vec<T>* energy);

// An Operator whose material law is hidden behind a function pointer, so that `march` is compiled
// only once for all laws.
template <class T>
struct AnyOperator {
  Grid grid;
  Systems systems;
  const T* scale;
  int fields, parts;
  const void* medium;
  void (*row_block)(const void*, const Block<T>&, Vec<T>*);
  void (*bundle_block)(const void*, const Block<T>&, Vec<T>*);

  template <bool kStrained, class Law>
  static AnyOperator of(const Operator<T, Law>& op) {
    return {op.grid,
            op.systems,
            op.scale,
            op.medium.fields(),
            Law::kParts,
            &op.medium,
            element_block<T, Law, kStrained, false>,
            element_block<T, Law, kStrained, true>};
  }
};

// Computes K x over a tile. Positions in the tile may be negative, and then wrap around. `walker`
// does the reading and writing, in these methods:
//   stage(i, j, row)           copies x at a stored row of nodes to row[3, pitch]
//   emit(i, j, x, kx, masks)   receives a row of K x, which it must multiply by the masks
//   aim(next, here, upcoming)  sets the addresses to prefetch for the next block
//   end_plane(i, energy)       is called after each plane, with the energy of each part
template <class T, bool kStrained, class Walker>
TH_INLINE void march(const AnyOperator<T>& op, const Tile& tile, Scratch& scratch, Walker& walker) {
  const Grid grid = op.grid;
  const int n = grid.z.elements, pitch = pitch_for<T>(n), vectors = n / kWidth<T> + 1;
  const int rows = tile.y1 - tile.y0 + 1, load_case = op.systems.load_case(tile.slot);
  const int step = larger(1, smaller(1024 / int(pitch * sizeof(T)), kMaxBlockRows));
  const size_t row_size = 3 * pitch;
  const Masks<T>* const masks = free_masks<T>(grid.z, load_case, scratch);
  const RowEnds<T> ends(grid.z, load_case);
  Position* const ys = scratch.zeros<Position>(rows + 1);
  for (int r = 0; r <= rows; ++r) ys[r] = Position(grid.y, 1, tile.y0 - 1 + r, load_case);
  // A flat cell's one plane of elements has the same nodes on both sides, and is computed only
  // once.
  const bool flat = grid.x.periodic() && grid.x.elements == 1;
  T* planes[2] = {scratch.zeros<T>((rows + 1) * row_size)};
  planes[1] = flat ? planes[0] : scratch.zeros<T>((rows + 1) * row_size);
  Vec<T>* const carries = scratch.zeros<Vec<T>>(size_t(3) * rows * vectors);
  const T* const void_row = scratch.zeros<T>(pitch);
  T* const z_shares = scratch.zeros<T>(pitch);
  for (int k = 0; kStrained && k < n; ++k) z_shares[k] = grid.z.element_share(k);

  Block<T> block{.elements = n, .pitch = pitch, .load_case = load_case, .z_shares = z_shares};
  block.void_row = void_row;
  block.field_stride = grid.elements();
  block.columns = scratch.zeros<Column<T>>(vectors);
  block.force = scratch.zeros<T>(step * row_size);

  const auto stage = [&](const Position& x, T* plane, int first, int last)
                         __attribute__((noinline)) {
                           Walker local = walker;
                           for (int r = first; x.node >= 0 && r <= last; ++r) {
                             if (ys[r].node < 0) continue;
                             local.stage(x.node, ys[r].node, plane + r * row_size);
                             ends.finish(plane + r * row_size, x.negated ^ ys[r].negated);
                           }
                         };

  if (!flat) stage(Position(grid.x, 0, tile.x0 - 1, load_case), planes[0], 0, rows);
  for (int i = tile.x0 - !flat; i < tile.x1; ++i, std::swap(planes[0], planes[1])) {
    const Position x(grid.x, 0, i, load_case), next(grid.x, 0, i + 1, load_case);
    const T* const scale = op.scale + tile.cell * op.fields * grid.elements() +
                           grid.element_row(larger(0, x.element), 0);
    for (int v = 0; v < vectors; ++v) block.columns[v].live = false;
    Sum<T> energy[kMaxParts];
    for (int first = 0; first < rows; first += step) {
      block.rows = smaller(step, rows - first);
      stage(next, planes[1], first + (first > 0), first + block.rows);
      for (int r = 0; r < block.rows; ++r) {
        const int j = ys[first + r].element;
        block.scales[r] = x.element < 0 || j < 0 ? void_row : scale + int64_t(j) * n;
        if (kStrained) block.shares[r] = first + r ? grid.y.element_share(j) : 0;
      }
      block.nodes[0] = planes[0] + first * row_size;
      block.nodes[1] = planes[1] + first * row_size;
      block.carries = carries + size_t(3) * first * vectors;
      // After a plane's last block comes the next plane's first.
      const bool turn = first + step >= rows;
      const int j = tile.y0 - 1 + (turn ? 0 : first + step), ahead = i + turn;
      block.upcoming = {{void_row, void_row, void_row},
                        {scale + (int64_t(turn) * grid.y.elements + j) * n, void_row}};
      walker.aim(grid.node_row(ahead + !flat, j + !turn), grid.node_row(ahead, j), block.upcoming);
      Vec<T> of_block[kMaxParts];
      op.row_block(op.medium, block, of_block);
      for (int part = 0; kStrained && part < op.parts; ++part) energy[part].add(of_block[part]);
      for (int r = first == 0; i >= tile.x0 && r < block.rows; ++r) {
        T* const force = block.force + r * row_size;
        for (int t = 0; flat && t < 3 * vectors; ++t) {
          T* const at = force + t % 3 * pitch + t / 3 * kWidth<T>;
          store(at, load(at) + block.carries[3 * r * vectors + t]);
        }
        if (grid.z.periodic()) wrap_ends(force, pitch, n);
        walker.emit(i, tile.y0 - 1 + first + r, block.nodes[0] + r * row_size, force,
                    masks[x.fixed | ys[first + r].fixed]);
      }
    }
    if (i >= tile.x0) walker.end_plane(i, energy);
  }
}

}  // namespace homo::cpu
