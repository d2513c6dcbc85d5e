// Dividing work among torch's threads, and each thread's scratch memory.
#pragma once

#include <atomic>
#include <cstdlib>
#include <functional>
#include <memory>
#include <new>
#include <vector>

#include "simd.h"

namespace homo::cpu {

int thread_count();

// Runs task(0), ..., task(count - 1), with denormals flushed to zero. Each thread takes the next
// task when it is free. `work` is the total size in voxels; below kSerialWork, the calling thread
// runs all tasks.
void run_tasks(int64_t count, int64_t work, const std::function<void(int64_t)>& task);

constexpr int64_t kSerialWork = 3000;

// Aligned blocks from memory that the thread keeps, so that a solve does not allocate.
// They are valid until the Scratch is destroyed; a thread has one Scratch at a time.
class Scratch {
 public:
  template <class T>
  T* zeros(size_t count) {
    return static_cast<T*>(std::memset(take(count * sizeof(T)), 0, count * sizeof(T)));
  }

  template <class T>
  T* unset(size_t count) {
    return static_cast<T*>(take(count * sizeof(T)));
  }

  ~Scratch();

 private:
  void* take(size_t bytes);
  size_t used_ = 0;
};

// The length of a scratch row for n values and one ghost value. It includes a spare SIMD vector, so
// that whole vectors can be read and written past the end.
template <class T>
constexpr int pitch_for(int n) {
  return (n / kWidth<T> + 2) * kWidth<T>;
}

// Calls body(cell, i) for each x-plane i of each cell. Each task creates its body once, by calling
// make_body(scratch).
template <class MakeBody>
void for_planes(int64_t cells, int planes, int64_t work, MakeBody make_body) {
  const int64_t total = cells * planes;
  const int64_t tasks = work < kSerialWork ? 1 : smaller<int64_t>(total, 8 * thread_count());
  run_tasks(tasks, work, [&](int64_t task) {
    Scratch scratch;
    auto body = make_body(scratch);
    for (int64_t p = total * task / tasks; p < total * (task + 1) / tasks; ++p) {
      body(p / planes, int(p % planes));
    }
  });
}

// Partial sums [group, part, width], added in a fixed order: the result does not depend on the
// number of threads or on their timing.
class Partials {
 public:
  Partials(int64_t groups, int64_t parts, int width = 1)
      : groups_(groups), parts_(parts), width_(width), values_(groups * parts * width) {}

  double* at(int64_t group, int64_t part) { return &values_[(group * parts_ + part) * width_]; }

  // Adds up the parts into out[group, width]. Does nothing if out is null.
  void total(double* out) {
    for (int64_t g = 0; out && g < groups_; ++g) {
      for (int w = 0; w < width_; ++w) {
        double sum = 0;
        for (int64_t p = 0; p < parts_; ++p) sum += at(g, p)[w];
        out[g * width_ + w] = sum;
      }
    }
  }

 private:
  int64_t groups_, parts_;
  int width_;
  std::vector<double> values_;
};

}  // namespace homo::cpu
