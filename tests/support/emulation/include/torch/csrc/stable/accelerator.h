// Stands in for torch's header, and lets a launch check that it is guarded and on torch's stream.
#pragma once

#include <torch/csrc/stable/c/shim.h>
#include <torch/csrc/stable/macros.h>
#include <torch/csrc/stable/version.h>

namespace emulation {
inline int guards = 0;
inline char current_stream;
}  // namespace emulation

namespace torch::stable::accelerator {

using DeviceIndex = int;

struct DeviceGuard {
  explicit DeviceGuard(int) { ++emulation::guards; }
  DeviceGuard(const DeviceGuard&) = delete;
  ~DeviceGuard() { --emulation::guards; }
};

}  // namespace torch::stable::accelerator

inline AOTITorchError aoti_torch_get_current_cuda_stream(int32_t, void** stream) {
  *stream = &emulation::current_stream;
  return AOTI_TORCH_SUCCESS;
}
