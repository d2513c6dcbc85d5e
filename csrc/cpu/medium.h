// Reading a medium's fields, a vector at a time.
#pragma once

#include "../kernels/medium.h"
#include "simd.h"

namespace homo::cpu {

// The constants of the elements from `at` on, of which the row has `left`, from the first `fields`
// fields. Returns whether any of them is solid.
template <class T, class Law>
TH_INLINE bool read_constants(const Medium<T, Law>& medium, int fields, const T* at,
                              int64_t field_stride, int left,
                              Vec<T> (&constants)[Law::kConstants]) {
  const auto read = [&](const T* p)
                        TH_LAMBDA { return left >= kWidth<T> ? load(p) : Part<T>{left}.load(p); };
  Vec<T> total = read(at);
  medium.set(total, constants);
  for (int f = 1; f < fields; ++f) {
    const Vec<T> value = read(at + f * field_stride);
    // Among many phases most are absent from a vector, and a long row of the table is worth a test.
    if (Law::kConstants > 6 && !any<T>(value)) continue;
    medium.add(f, value, constants);
    total += value;
  }
  return any<T>(total);
}

}  // namespace homo::cpu
