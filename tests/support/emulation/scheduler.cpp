// Runs a launch on the CPU, with a coroutine for each CUDA thread of a block.
//
// A warp runs as far ahead as it may: to the next barrier, while the other warps stand still. So a
// missing barrier shows as a wrong result, in forward or in reverse order
// (EMULATION_ORDER=reverse). Shared memory starts as NaN in each block, and what a launch did not
// ask for is poisoned.
#include <cuda_runtime.h>
#include <sanitizer/asan_interface.h>
#include <torch/csrc/stable/accelerator.h>

#include <cstdio>
#include <cstdlib>
#include <string_view>

dim3 threadIdx, blockIdx, blockDim, gridDim;

// Totals that checks.py reads: the launches, and the arrivals of a thread at a barrier.
__attribute__((visibility("default"))) int64_t emulated_launches, emulated_arrivals;

namespace homo::cuda {
alignas(16) double shared_memory[(48 << 10) / sizeof(double)];
}

// Saves the callee-saved registers and the stack pointer in *from, and resumes `to`. swapcontext
// would do, at two system calls a switch.
extern "C" void switch_stack(void** from, void* to);
asm(R"(
  .text
  .type switch_stack, @function
switch_stack:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
)");

namespace emulation {
namespace {

constexpr int kWarp = 32, kMostThreads = 1024, kStackWords = 8192;

enum class State { kShuffle, kBarrier, kDone };

struct Thread {
  void* stack_pointer;
  State state;
  int line, offset;
  uint64_t given, received;
};

Thread threads[kMostThreads], *current;
alignas(16) void* stacks[kMostThreads][kStackWords + 8];
void* scheduler;
const std::function<void()>* body;
bool reverse;

void require(bool condition, const char* problem) {
  if (condition) return;
  std::fprintf(stderr, "CUDA emulation: %s\n", problem);
  std::_Exit(3);
}

void pause(State state, int line) {
  current->state = state;
  current->line = line;
  switch_stack(&current->stack_pointer, scheduler);
}

void thread_main() {
  for (;;) {
    (*body)();
    pause(State::kDone, 0);
  }
}

int ordered(int index, int count) { return reverse ? count - 1 - index : index; }

void resume(int t) {
  current = &threads[t];
  if (!current->stack_pointer) {  // six registers and a return address, aligned as after a call
    stacks[t][kStackWords - 2] = reinterpret_cast<void*>(thread_main);
    current->stack_pointer = &stacks[t][kStackWords - 8];
  }
  threadIdx = dim3(t % blockDim.x, t / blockDim.x % blockDim.y, t / blockDim.x / blockDim.y);
  switch_stack(&scheduler, current->stack_pointer);
}

bool together(const Thread* first, int count) {
  for (int t = 1; t < count; ++t) {
    if (first[t].state != first->state || first[t].line != first->line) return false;
  }
  return true;
}

// Runs a warp through its shuffles, to a barrier or to its end.
void run_warp(int first) {
  Thread* const lanes = &threads[first];
  for (;;) {
    for (int l = 0; l < kWarp; ++l) resume(first + ordered(l, kWarp));
    require(together(lanes, kWarp), "the lanes of a warp are not at the same shuffle or barrier");
    if (lanes->state != State::kShuffle) return;
    for (int l = 0; l < kWarp; ++l) {
      const int source = l + lanes[l].offset;
      lanes[l].received = lanes[source >= 0 && source < kWarp ? source : l].given;
    }
  }
}

void run_block(int count) {
  do {
    for (int w = 0; w < count / kWarp; ++w) run_warp(kWarp * ordered(w, count / kWarp));
    require(together(threads, count), "the threads of a block are not at the same barrier");
  } while (threads->state == State::kBarrier);
}

}  // namespace

void barrier(int line) {
  ++emulated_arrivals;
  pause(State::kBarrier, line);
}

uint64_t exchange(unsigned mask, uint64_t bits, int offset, int line) {
  require(mask == 0xffffffffu, "only shuffles of a whole warp are emulated");
  current->given = bits;
  current->offset = offset;
  pause(State::kShuffle, line);
  return current->received;
}

cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  auto& shared = homo::cuda::shared_memory;
  const dim3 grid = config.gridDim, block = config.blockDim;
  const int count = block.x * block.y * block.z;
  if (count < 1 || count > kMostThreads || grid.x < 1 || grid.x > 0x7fffffffu ||
      config.dynamicSmemBytes > sizeof shared) {
    return cudaErrorInvalidConfiguration;
  }
  require(grid.y == 1 && grid.z == 1 && count % kWarp == 0,
          "only 1D grids of whole warps are emulated");
  require(guards == 1, "a launch outside a device guard");
  require(static_cast<void*>(config.stream) == &current_stream,
          "a launch off torch's current stream");
  const char* const order = std::getenv("EMULATION_ORDER");
  reverse = order && std::string_view(order) == "reverse";
  ++emulated_launches;
  body = &thread;
  gridDim = grid;
  blockDim = block;
  ASAN_POISON_MEMORY_REGION(shared, sizeof shared);
  ASAN_UNPOISON_MEMORY_REGION(shared, config.dynamicSmemBytes);
  for (unsigned b = 0; b < grid.x; ++b) {
    blockIdx = dim3(ordered(b, grid.x), 0, 0);
    std::memset(shared, 0xff, config.dynamicSmemBytes);
    run_block(count);
  }
  return cudaSuccess;
}

}  // namespace emulation
