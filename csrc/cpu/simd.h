// SIMD vectors from the compiler's vector types: one source for AVX-512, AVX2, SSE and NEON.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#include "../kernels/common.h"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace homo::cpu {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <class T, int kCount>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kCount * sizeof(T))));
  typedef T Unaligned __attribute__((vector_size(kCount * sizeof(T)), aligned(sizeof(T))));
};

template <class T>
constexpr int kWidth = kBytes / sizeof(T);

template <class T>
using Vec = typename VectorOf<T, kWidth<T>>::Type;

template <class T>
using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T>
TH_INLINE Vec<T> load(const T* p) {
  return *reinterpret_cast<const typename VectorOf<T, kWidth<T>>::Unaligned*>(p);
}

template <class T>
TH_INLINE void store(T* p, Vec<T> v) {
  *reinterpret_cast<typename VectorOf<T, kWidth<T>>::Unaligned*>(p) = v;
}

template <class T, int... I>
TH_INLINE Vec<Integer<T>> lane_numbers(std::integer_sequence<int, I...>) {
  return Vec<Integer<T>>{I...};
}

// All bits set in the first `count` lanes.
template <class T>
TH_INLINE auto first_lanes(int count) {
  return lane_numbers<T>(std::make_integer_sequence<int, kWidth<T>>()) < Integer<T>(count);
}

// Access to a whole vector.
template <class T>
struct Whole {
  using Value = Vec<T>;
  TH_INLINE Value load(const T* p) const { return cpu::load(p); }
  TH_INLINE void store(T* p, Value v) const { cpu::store(p, v); }
};

// Access to the first `count` lanes, at the end of a row. The others read as zero.
template <class T>
struct Part {
  using Value = Vec<T>;
  int count;

  TH_INLINE Value load(const T* p) const {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      return _mm512_maskz_loadu_ps((1u << count) - 1, p);
    else
      return _mm512_maskz_loadu_pd((1u << count) - 1, p);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return _mm256_maskload_ps(p, __m256i(first_lanes<T>(count)));
    else
      return _mm256_maskload_pd(p, __m256i(first_lanes<T>(count)));
#else
    Value v{};
    for (int l = 0; l < kWidth<T>; ++l) v[l] = l < count ? p[l] : T(0);
    return v;
#endif
  }

  TH_INLINE void store(T* p, Value v) const {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      _mm512_mask_storeu_ps(p, (1u << count) - 1, v);
    else
      _mm512_mask_storeu_pd(p, (1u << count) - 1, v);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      _mm256_maskstore_ps(p, __m256i(first_lanes<T>(count)), v);
    else
      _mm256_maskstore_pd(p, __m256i(first_lanes<T>(count)), v);
#else
    for (int l = 0; l < kWidth<T>; ++l) {
      if (l < count) p[l] = v[l];
    }
#endif
  }
};

// Calls body(lanes, k) for each vector of a row of n values.
template <class T, class Body>
TH_INLINE void for_row(int n, Body body) {
  int k = 0;
  for (; k + kWidth<T> <= n; k += kWidth<T>) body(Whole<T>{}, k);
  if (k < n) body(Part<T>{n - k}, k);
}

template <class T>
TH_INLINE bool any(Vec<T> v) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(v), __m512i(v));
#elif defined(__AVX2__)
  return !_mm256_testz_si256(__m256i(v), __m256i(v));
#else
  const auto bits = Vec<int64_t>(v);
  return bits[0] | bits[1];
#endif
}

template <class T, class Pick, int... I>
TH_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b, Pick, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick()(I)...);
#else
  return __builtin_shuffle(a, b, Vec<Integer<T>>{Pick()(I)...});
#endif
}

// Lane l of the result is lane pick(l) of a followed by b.
template <class T, class Pick>
TH_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b, Pick pick) {
  return shuffle<T>(a, b, pick, std::make_integer_sequence<int, kWidth<T>>());
}

// `current` shifted up by one lane, with the last lane of `previous` in its first.
template <class T>
TH_INLINE Vec<T> one_before(Vec<T> previous, Vec<T> current) {
  return shuffle<T>(previous, current, [](int l) { return l + kWidth<T> - 1; });
}

// `current` shifted down by one lane, with the first lane of `next` in its last.
template <class T>
TH_INLINE Vec<T> one_after(Vec<T> current, Vec<T> next) {
  return shuffle<T>(current, next, [](int l) { return l + 1; });
}

// Every second value of a followed by b, from kFirst on.
template <class T, int kFirst>
TH_INLINE Vec<T> alternate(Vec<T> a, Vec<T> b) {
  return shuffle<T>(a, b, [](int l) { return 2 * l + kFirst; });
}

// The first (kHalf = 0) or second half of the sequence even[0], odd[0], even[1], ...
template <class T, int kHalf>
TH_INLINE Vec<T> interleave(Vec<T> even, Vec<T> odd) {
  return shuffle<T>(even, odd,
                    [](int l) { return (l + kHalf * kWidth<T>) / 2 + l % 2 * kWidth<T>; });
}

// A compiler barrier. Without it, the compiler keeps loaded values in registers across this point,
// and then has to spill them.
TH_INLINE void fence() { asm volatile("" ::: "memory"); }

// A long sum, accumulated in float64 lanes. Kernels sum short runs in T, and add the results here.
template <class T>
class Sum {
 public:
  TH_INLINE void add(Vec<T> v) {
    if constexpr (sizeof(T) == 8) {
      lanes_ += v;
    } else {
      typename VectorOf<T, kWidth<double>>::Type half[2];
      std::memcpy(half, &v, sizeof v);
      lanes_ += __builtin_convertvector(half[0], Vec<double>) +
                __builtin_convertvector(half[1], Vec<double>);
    }
  }

  TH_INLINE double total() const {
    double sum = 0;
    for (int l = 0; l < kWidth<double>; ++l) sum += lanes_[l];
    return sum;
  }

 private:
  Vec<double> lanes_{};
};

}  // namespace homo::cpu
