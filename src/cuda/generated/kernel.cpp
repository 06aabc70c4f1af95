#include "cuda/generated/kernel.hpp"

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "cuda/generated/ptx.hpp"

namespace escort::cuda::generated {

#if CUDART_VERSION >= 12080

namespace {

class GeneratedKernel final : public Kernel {
 public:
  GeneratedKernel(const Plan& plan, int multiprocessors)
      : Kernel("generated pixels=" + std::to_string(plan.pixels) +
                   " bands=" + std::to_string(plan.passes.front().size()) +
                   " passes=" + std::to_string(plan.passes.size()),
               Family::kGenerated),
        pixels_(plan.pixels),
        bands_(static_cast<int64_t>(plan.passes.front().size())),
        multiprocessors_(multiprocessors),
        passes_(plan.passes.size()) {
    // The code is scheduled and its registers fit already, so higher levels only take longer.
    constexpr uintptr_t kLevel = 1;
    // NOLINTBEGIN(performance-no-int-to-ptr): the API passes numbers as pointers.
    values_ = {reinterpret_cast<void*>(kLevel), log_.data(),
               reinterpret_cast<void*>(log_.size() - 1)};
    // NOLINTEND(performance-no-int-to-ptr)
    cudaLibrary_t library = nullptr;
    check_compiled(cudaLibraryLoadData(&library, print_ptx(plan).c_str(), options_.data(),
                                       values_.data(), static_cast<unsigned>(options_.size()),
                                       nullptr, nullptr, 0));
    library_.reset(library);
    for (size_t pass = 0; pass < passes_.size(); ++pass) {
      check_compiled(cudaLibraryGetKernel(&passes_[pass], library, entry_name(pass).c_str()));
    }
    check_compiled(load());
  }

  /// It belongs to one layer, and is in no table.
  [[nodiscard]] bool supports(const Shape& /*shape*/) const override { return false; }
  void propose(const Workload& /*workload*/, ChoiceSink& /*sink*/) const override {}

  [[nodiscard]] cudaError_t load() const override {
    for (cudaKernel_t pass : passes_) {
      cudaFuncAttributes attributes{};
      const cudaError_t status = cudaFuncGetAttributes(&attributes, static_cast<const void*>(pass));
      if (status != cudaSuccess) return status;
    }
    return cudaSuccess;
  }

  void run(const Launch& call) const override {
    const Shape& shape = call.shape;
    const auto& [batch, input, epilogue, output] = call.tensors;
    const int64_t most_images = kMaxOffset / (shape.E * shape.F);
    for (int64_t n = 0; n < batch; n += most_images) {
      const int64_t pixels = std::min(batch - n, most_images) * shape.E * shape.F;
      const int64_t offset = n * shape.output_size();
      Params params{input + n * shape.input_size(),
                    output + offset,
                    epilogue.bias,
                    epilogue.residual == nullptr ? nullptr : epilogue.residual + offset,
                    epilogue.low,
                    epilogue.high,
                    static_cast<uint32_t>(pixels)};
      std::array<void*, 1> arguments{&params};
      const int64_t blocks =
          choose_blocks_per_band(bands_, ceil_div(pixels, pixels_), multiprocessors_);
      const dim3 grid(static_cast<unsigned>(bands_), static_cast<unsigned>(blocks));
      for (cudaKernel_t pass : passes_) {
        check(cudaLaunchKernel(static_cast<const void*>(pass), grid, dim3(pixels_ + kCopiers),
                               arguments.data(), 0, call.stream),
              "launch the generated kernel");
      }
    }
  }

 private:
  void check_compiled(cudaError_t status) const {
    if (status == cudaSuccess) return;
    const std::string said = log_.front() == '\0' ? "no message" : log_.data();
    check(status, ("compile the generated code (" + said + ")").c_str());
  }

  struct Unload {
    void operator()(cudaLibrary_t library) const noexcept {
      const RelaxedCapture relaxed;
      if (cudaLibraryUnload(library) != cudaSuccess) static_cast<void>(cudaGetLastError());
    }
  };

  int pixels_;
  int64_t bands_;
  int multiprocessors_;
  // The driver may compile at first use, so these outlive the library.
  std::array<char, 512> log_{};
  std::array<cudaJitOption, 3> options_{cudaJitOptimizationLevel, cudaJitErrorLogBuffer,
                                        cudaJitErrorLogBufferSizeBytes};
  std::array<void*, 3> values_{};
  std::unique_ptr<CUlib_st, Unload> library_;
  std::vector<cudaKernel_t> passes_;
};

}  // namespace

std::unique_ptr<const Kernel> compile_kernel(const Workload& workload, const Csr& csr) {
  const auto& [shape, nnz, batch, chip] = workload;
  const Tiling tiling = choose_tiling(shape, nnz, batch, chip.multiprocessors);
  return std::make_unique<GeneratedKernel>(make_plan(shape, csr, tiling), chip.multiprocessors);
}

#else

std::unique_ptr<const Kernel> compile_kernel(const Workload& /*workload*/, const Csr& /*csr*/) {
  throw Error(ESCORT_STATUS_NOT_SUPPORTED, "loading PTX needs a build with CUDA 12.8 or newer");
}

#endif

}  // namespace escort::cuda::generated
