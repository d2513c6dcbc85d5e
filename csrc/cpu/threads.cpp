#include "threads.h"

#include <torch/csrc/stable/ops.h>

namespace homo::cpu {
namespace {

// Flushes denormal numbers to zero while it exists. Displacements decay to denormals in a soft
// phase, and arithmetic on those is about a hundred times slower on x86.
struct FlushDenormals {
#ifdef __SSE2__
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

struct alignas(64) CacheLine {
  char bytes[64];
};

// A thread's scratch memory. Requests that do not fit `main` get blocks in `overflow`. When the
// task ends, those are freed, and `main` grows to the total size.
struct Arena {
  std::vector<CacheLine> main;
  std::vector<std::vector<CacheLine>> overflow;
};

thread_local Arena arena;

}  // namespace

int thread_count() { return int(torch::stable::get_num_threads()); }

void run_tasks(int64_t count, int64_t work, const std::function<void(int64_t)>& task) {
  std::atomic<int64_t> next{0};
  const auto worker = [&](int64_t, int64_t) {
    [[maybe_unused]] FlushDenormals flush;
    for (int64_t t; (t = next.fetch_add(1, std::memory_order_relaxed)) < count;) task(t);
  };
  const int64_t workers = work < kSerialWork ? 1 : smaller<int64_t>(count, thread_count());
  if (workers > 1) {
    torch::stable::parallel_for(0, workers, 1, worker);
  } else {
    worker(0, 1);
  }
}

void* Scratch::take(size_t bytes) {
  const size_t lines = ceil_div(bytes, sizeof(CacheLine)), start = used_;
  used_ += lines;
  if (used_ > arena.main.size()) return arena.overflow.emplace_back(lines).data();
  return arena.main.data() + start;
}

Scratch::~Scratch() {
  if (arena.overflow.empty()) return;
  arena.overflow.clear();
  arena.main = std::vector<CacheLine>(used_);
}

}  // namespace homo::cpu
