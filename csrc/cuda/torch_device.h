// Makes a tensor's GPU the current device until the op ends, and uses torch's stream and allocator.
#pragma once

#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/ops.h>

#include "../arguments.h"
#include "device.h"

// The tests' emulation runs these kernels on CPU tensors.
#ifndef TH_DISPATCH_KEY
#define TH_DISPATCH_KEY CUDA
#endif

namespace homo::cuda {

class TorchDevice : public Device {
 public:
  explicit TorchDevice(const Tensor& like) : like_(like), guard_(like.get_device_index()) {
    const auto stream = torch::stable::accelerator::getCurrentStream(like.get_device_index());
    stream_ = static_cast<cudaStream_t>(stream.nativeHandle());
  }

 private:
  // Torch's allocator reuses memory only in stream order, so this tensor can safely be freed before
  // the queued kernels have run.
  double* scratch(int64_t count) const override {
    scratch_ = torch::stable::new_empty(like_, {count}, ScalarType::Double);
    return static_cast<double*>(scratch_->data_ptr());
  }

  const Tensor& like_;
  torch::stable::accelerator::DeviceGuard guard_;
  mutable MaybeTensor scratch_;
};

inline TorchDevice open(const Tensor& like) { return TorchDevice(like); }

}  // namespace homo::cuda
