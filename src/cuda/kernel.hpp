// A kernel as the back end sees it, and the table of those that are compiled in.
#pragma once

#include <limits>
#include <memory>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cuda/runtime.hpp"
#include "cuda/workspace.hpp"
#include "escort/cuda/sharing.hpp"
#include "escort/cuda/slab/slicing.hpp"
#include "escort/cuda/tiling.hpp"
#include "escort/cuda/window/layout.hpp"

namespace escort::cuda {

/// The values of ESCORT_KERNEL.
enum class Family { kAny, kPaper, kTemplate, kGenerated };

class Kernel;

using Setting = std::variant<std::monostate, Tiling, window::Tiling, Sharing, slab::Slicing>;

/// A kernel and how to launch it.
struct Choice {
  const Kernel* kernel = nullptr;
  Setting setting{};
  double cycles = std::numeric_limits<double>::infinity();  ///< Estimated.
};

/// Sees each way to launch a kernel. Unlike a std::function, it never allocates.
class ChoiceSink {
 public:
  virtual void offer(const Choice& choice) = 0;

 protected:
  ~ChoiceSink() = default;
};

/// A kernel's own form of the weights, for every batch. No words mean that the kernel declines
/// them.
struct Packed {
  std::vector<uint32_t> words;
  Setting setting{};  ///< If the words serve only one.
};

/// Kernels that name one function share its result.
using Packer = Packed (*)(const Shape& shape, const Csr& csr, const Chip& chip);

/// Everything that one launch needs.
struct Launch {
  const Shape& shape;
  int64_t nnz;
  const Choice& choice;
  WeightsView weights;     ///< Stretched for the paper's family, and with columns for the others.
  const uint32_t* packed;  ///< What the kernel's packer made, on the device.
  Tensors tensors;
  cudaStream_t stream;
  Workspace& workspace;
};

class Kernel {
 public:
  Kernel(std::string name, Family family) : name_(std::move(name)), family_(family) {}
  Kernel(const Kernel&) = delete;
  Kernel& operator=(const Kernel&) = delete;
  virtual ~Kernel() = default;

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] Family family() const { return family_; }

  [[nodiscard]] virtual bool supports(const Shape& shape) const = 0;
  [[nodiscard]] virtual Packer packer() const { return nullptr; }
  /// Offers the sensible ways to run a supported layer. There may be none at this batch.
  virtual void propose(const Workload& workload, ChoiceSink& sink) const = 0;
  /// Stands in for propose() where the packer has fixed the setting.
  virtual void propose_packed(const Workload& /*workload*/, const Setting& /*setting*/,
                              ChoiceSink& /*sink*/) const {}
  /// Puts the code on the current device. CUDA would otherwise do so at the first launch, which
  /// may allocate and wait.
  [[nodiscard]] virtual cudaError_t load() const = 0;
  virtual void run(const Launch& launch) const = 0;

 private:
  std::string name_;
  Family family_;
};

/// The kernel's name, and its setting if it has one.
std::string describe(const Choice& choice);

using KernelTable = std::vector<std::unique_ptr<const Kernel>>;

void add_window_kernels(KernelTable& table);

/// The first row is the general kernel, which supports every layer.
const KernelTable& kernel_table();

inline const Kernel& general_kernel() { return *kernel_table().front(); }

}  // namespace escort::cuda
