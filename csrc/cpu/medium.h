// Reading a medium's fields, one SIMD vector at a time.
#pragma once

#include "../kernels/medium.h"
#include "simd.h"

namespace homo::cpu {

// Computes the constants of one SIMD vector of elements from the first `fields` fields. `at` points
// to the first element, and `left` is the number of elements left in the row. Returns whether any
// of the elements is solid.
template <class T, class Law>
TH_INLINE bool read_constants(const Medium<T, Law>& medium, int fields, const T* at,
                              int64_t field_stride, int left,
                              Vec<T> (&constants)[Law::kConstants]) {
  const auto read = [&](const T* p)
                        TH_LAMBDA { return left >= kWidth<T> ? load(p) : Part<T>{left}.load(p); };
  using Bits = Vec<Integer<T>>;
  Vec<T> present = read(at);
  medium.set(present, constants);
  for (int f = 1; f < fields; ++f) {
    const Vec<T> value = read(at + f * field_stride);
    // With many phases, most are absent from any one vector. Testing for that pays off when a phase
    // has many constants.
    if (Law::kConstants > 6 && !any<T>(value)) continue;
    medium.add(f, value, constants);
    present = Vec<T>(Bits(present) | Bits(value));  // fields of either sign could cancel in a sum
  }
  return any<T>(present);
}

}  // namespace homo::cpu
