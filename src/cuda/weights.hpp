// A layer's weights on the device, and which kernel runs them at each batch.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include "backend.hpp"
#include "cuda/kernel.hpp"

namespace escort::cuda {

/// What came of generating a kernel for one batch.
struct Generated {
  std::unique_ptr<const Kernel> kernel;  ///< Null unless it has been adopted at some time.
  std::string refusal;                   ///< Why the last tuning kept a template, if it did.
};

/// Nothing on the device moves or is freed before the destructor, so a captured graph stays valid
/// even across tuning.
class Weights final : public PackedWeights {
 public:
  /// The device must be current. `family` restricts the kernels that are chosen unasked.
  Weights(const Shape& shape, const Csr& csr, Chip chip, Family family, cudaStream_t stream);

  [[nodiscard]] int64_t bytes() const override;
  [[nodiscard]] Family family() const { return family_; }
  /// The table's rows that support this layer, of every family.
  [[nodiscard]] const std::vector<const Kernel*>& kernels() const { return kernels_; }
  /// Reads the matrix back from the device.
  [[nodiscard]] Csr download_csr(cudaStream_t stream) const;

  [[nodiscard]] Workload workload(int64_t batch) const { return {shape(), nnz(), batch, chip_}; }
  /// Whether a kernel may be chosen unasked. The paper's is a baseline, and needs scratch memory.
  [[nodiscard]] bool allows(const Kernel& kernel) const;
  /// Offers the ways in which one of kernels() can run this batch.
  void propose(const Kernel& kernel, int64_t batch, ChoiceSink& sink) const;
  /// A kernel's best setting by the estimates. It names no kernel if there is none.
  [[nodiscard]] Choice best_of(const Kernel& kernel, int64_t batch) const;
  /// What was kept for this batch, or else the default. Allocates nothing; any thread may call it.
  [[nodiscard]] Choice choose(int64_t batch) const;
  /// Makes `choice` the one for this batch. Needs the weights to itself.
  void keep(int64_t batch, const Choice& choice, cudaStream_t stream);
  /// Needs the weights to itself.
  [[nodiscard]] Generated& generated(int64_t batch) { return generated_[batch]; }
  /// The choice for this batch, and why tuning did not make it a generated kernel.
  [[nodiscard]] std::string kernel_name(int64_t batch) const;

  void run(const Choice& choice, const Tensors& tensors, cudaStream_t stream,
           Workspace& workspace) const;

 private:
  /// A Packed on the device.
  struct Form {
    DeviceArray<uint32_t> words;
    Setting setting;
  };

  /// Makes the packer's form unless it exists. False if there is none, or no room for it.
  bool add_form(Packer pack, const Csr& csr, cudaStream_t stream);

  Chip chip_;
  Family family_;
  std::vector<const Kernel*> kernels_;
  // Before the arrays, so that it is destroyed after them: freeing waits for kernels that still
  // run.
  std::map<int64_t, Generated> generated_;
  DeviceArray<Row> rows_;
  DeviceArray<Nonzero> nonzeros_;
  DeviceArray<Nonzero> stretched_;  ///< Made only for the paper's kernel.
  std::map<Packer, Form> packed_;
  std::map<int64_t, Choice> kept_;

  // The defaults at the latest batches, since finding one takes longer than a launch.
  mutable std::mutex recent_mutex_;
  mutable std::array<std::pair<int64_t, Choice>, 16> recent_{};
  mutable size_t oldest_ = 0;
};

}  // namespace escort::cuda
