// Dividing the rows of a matrix among torch's threads.
#pragma once

#include "../cpu/threads.h"

namespace homo::host {

// Calls body(first, end) for runs of rows.
template <class Body>
void for_runs(int64_t rows, Body body) {
  const int64_t tasks = smaller<int64_t>(ceil_div<int64_t>(rows, 64), 32 * cpu::thread_count());
  cpu::run_tasks(tasks, 32 * rows,
                 [&](int64_t t) { body(rows * t / tasks, rows * (t + 1) / tasks); });
}

}  // namespace homo::host
