// Makes a tensor's GPU the current device until the op ends, and uses torch's stream and allocator.
#pragma once

#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/ops.h>

#include "../arguments.h"
#include "device.h"

// Torch's CPU wheel lacks this function. The library still loads there, and no op can reach it.
#ifdef TH_CPU_WHEEL
#pragma weak aoti_torch_get_current_cuda_stream
#endif

// The tests' emulation runs these kernels on CPU tensors.
#ifndef TH_DISPATCH_KEY
#define TH_DISPATCH_KEY CUDA
#endif

namespace homo::cuda {

class TorchDevice : public Device {
 public:
  explicit TorchDevice(const Tensor& like) : like_(like), guard_(like.get_device_index()) {
    void* stream = nullptr;
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(like.get_device_index(), &stream));
    stream_ = static_cast<cudaStream_t>(stream);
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
