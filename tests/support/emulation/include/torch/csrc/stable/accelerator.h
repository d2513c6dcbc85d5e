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

struct Stream {
  void* nativeHandle() const { return &emulation::current_stream; }
};

inline Stream getCurrentStream(int) { return {}; }

}  // namespace torch::stable::accelerator
