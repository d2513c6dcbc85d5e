// The inner loop of every pass: the forces of a block of rows of elements.
#include "march.h"

#include "device.h"

namespace homo::cpu {
namespace {

template <bool kBundled, class T>
TH_INLINE void read_face(const T* low_x, const T* high_x, Vec<T> (&face)[4]) {
  constexpr int kNext = kBundled ? kWidth<T> : 1;
  face_modes(load(low_x), load(high_x), load(low_x + kNext), load(high_x + kNext), face);
}

// Turns the forces on a row of faces into nodal forces, one SIMD vector at a time along z.
template <class T, bool kBundled>
struct Outlet {
  using V = Vec<T>;
  V* carry;  // [3]: the forces that the previous plane of elements puts on these nodes
  T* force;
  int64_t pitch;
  V spill[3][2] = {};  // the forces that the previous SIMD vector puts on its nodes at high z

  // What the elements at lower z give, from the previous vector's forces and this one's.
  TH_INLINE static V from_below(V previous, V current) {
    return kBundled ? previous : one_before<T>(previous, current);
  }

  TH_INLINE void scatter(const V (&faces)[3][4]) {
    V edge[3][2];
    TH_UNROLL
    for (int t = 0; t < 6; ++t) {
      const int c = t / 2, m = t % 2;
      const V high = faces[c][m] + faces[c][m + 2];
      edge[c][m] = faces[c][m] - faces[c][m + 2] + from_below(spill[c][m], high);
      spill[c][m] = high;
    }
    complete(edge);
  }

  // As `scatter`, for void faces: only the forces of the previous vector and plane are written.
  TH_INLINE void pass_on() {
    V edge[3][2];
    TH_UNROLL
    for (int t = 0; t < 6; ++t) {
      edge[t / 2][t % 2] = from_below(spill[t / 2][t % 2], V{});
      spill[t / 2][t % 2] = V{};
    }
    complete(edge);
  }

  TH_INLINE void complete(const V (&edge)[3][2]) {
    TH_UNROLL
    for (int c = 0; c < 3; ++c) {
      store(force + c * pitch, edge[c][0] - edge[c][1] + carry[c]);
      carry[c] = edge[c][0] + edge[c][1];
    }
    carry += 3;
    force += kWidth<T>;
  }
};

template <class T, class Law, bool kStrained, bool kBundled, bool kCube>
__attribute__((noinline)) void run_block(const Medium<T, Law>& medium, const Block<T>& block,
                                         Vec<T>* energies) {
  using V = Vec<T>;
  const int64_t pitch = block.pitch, next_row = 3 * pitch;
  const int n = block.elements;
  Upcoming<T> upcoming = block.upcoming;
  Outlet<T, kBundled> outlet{block.carries, nullptr, pitch};
  V energy[Law::kParts] = {};
  for (int r = 0; r < block.rows; ++r) {
    const T *low_x = block.nodes[0] + r * next_row, *high_x = block.nodes[1] + r * next_row;
    const T* const scales = block.scales[r];
    const int fields = scales == block.void_row ? 0 : medium.fields();
    Column<T>* column = block.columns;
    outlet.force = block.force + r * next_row;
    for (int k = 0; k < n; k += kWidth<T>, ++column) {
      V constants[Law::kConstants];
      const bool solid = read_constants(medium, fields, scales + k, block.field_stride,
                                        kBundled ? kWidth<T> : n - k, constants);
      for (int f = 1; !kBundled && f < medium.fields(); ++f) {
        __builtin_prefetch(upcoming.scalars[0] + f * block.field_stride, 0, 2);
      }
      if (!kBundled) upcoming.fetch();
      if (!solid) {
        column->live ? outlet.scatter(column->forces) : outlet.pass_on();
        column->live = false;
        continue;
      }
      if (!column->live) {
        TH_UNROLL
        for (int c = 0; c < 3; ++c) {
          read_face<kBundled>(low_x + c * pitch + k, high_x + c * pitch + k, column->faces[c]);
          TH_UNROLL
          for (int f = 0; f < 4; ++f) column->forces[c][f] = V{};
        }
        column->live = true;
      }
      fence();
      V modes[3][8], low[3][4];
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        V high[4];
        read_face<kBundled>(low_x + next_row + c * pitch + k, high_x + next_row + c * pitch + k,
                            high);
        element_modes(column->faces[c], high, modes[c]);
        TH_UNROLL
        for (int f = 0; f < 4; ++f) column->faces[c][f] = high[f];
      }
      const auto on_modes =
          kBundled ? medium.template apply<kStrained, kCube>(modes, constants, block.load_cases)
                   : medium.template apply<kStrained, kCube>(modes, constants, block.load_case);
      TH_UNROLL
      for (int part = 0; part < (kStrained ? Law::kParts : 0); ++part) {
        energy[part] += block.shares[r] * load(block.z_shares + k) * on_modes.energy[part];
      }
      TH_UNROLL
      for (int c = 0; c < 3; ++c) {
        TH_UNROLL
        for (int f = 0; f < 4; ++f) low[c][f] = column->forces[c][f];
        face_forces(on_modes, c, low[c], column->forces[c]);
      }
      outlet.scatter(low);
    }
    if (n % kWidth<T> == 0) outlet.pass_on();  // the row's last node starts a vector of its own
  }
  for (int part = 0; kStrained && part < Law::kParts; ++part) energies[part] = energy[part];
}

}  // namespace

template <class T, class Law, bool kStrained, bool kBundled>
void element_block(const void* erased, const Block<T>& block, Vec<T>* energy) {
  const auto& medium = *static_cast<const Medium<T, Law>*>(erased);
  if constexpr (Law::kLikesCubes) {
    if (medium.law.is_cube)
      return run_block<T, Law, kStrained, kBundled, true>(medium, block, energy);
  }
  run_block<T, Law, kStrained, kBundled, false>(medium, block, energy);
}

#define TH_INSTANTIATE_BLOCK(T, Law, kStrained, kBundled)                                   \
  template void element_block<T, Law<T>, kStrained, kBundled>(const void*, const Block<T>&, \
                                                              Vec<T>*);

#define TH_INSTANTIATE_BLOCKS(T, Law)        \
  TH_INSTANTIATE_BLOCK(T, Law, false, false) \
  TH_INSTANTIATE_BLOCK(T, Law, false, true)  \
  TH_INSTANTIATE_BLOCK(T, Law, true, false)  \
  TH_INSTANTIATE_BLOCK(T, Law, true, true)

TH_FOR_LAWS(TH_INSTANTIATE_BLOCKS)

}  // namespace homo::cpu
