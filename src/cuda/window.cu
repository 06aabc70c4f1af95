// Instantiates the window kernel. A new filter size or tile shape is one line here.
#include <string>

#include "cuda/kernel.hpp"
#include "escort/cuda/window.cuh"
#include "escort/cuda/window/cost.hpp"

namespace escort::cuda {
namespace {

/// It takes weights of which from LeastPercent up to MostPercent are nonzero. Tiles of one filter
/// size split that range, so that a layer is packed for one of them alone.
template <class Filter, class Tile, int LeastPercent, int MostPercent>
class WindowKernel final : public Kernel {
 public:
  WindowKernel()
      : Kernel("window " + std::to_string(Filter::kHeight) + "x" + std::to_string(Filter::kWidth) +
                   " " + std::to_string(Tile::kRows) + "x" + std::to_string(Tile::kColumns),
               Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& shape) const override {
    return Filter::matches(shape) && window::supports(shape, Tile::shape()) &&
           shape.group_filters() >= window::kWarps;
  }
  [[nodiscard]] Packer packer() const override { return pack; }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    window::for_each_tiling(workload, Tile::shape(),
                            [&](const window::Tiling& tiling, double cycles) {
                              sink.offer({this, tiling, cycles});
                            });
  }
  [[nodiscard]] cudaError_t load() const override {
    cudaFuncAttributes attributes{};
    return cudaFuncGetAttributes(&attributes, window::sconv<Filter, Tile>);
  }
  void run(const Launch& call) const override {
    check(window::launch<Filter, Tile>(call.shape, {call.weights.nonzeros, call.nnz, call.packed},
                                       std::get<window::Tiling>(call.choice.setting), call.tensors,
                                       call.stream),
          "launch the window kernel");
  }

 private:
  static std::vector<uint32_t> pack(const Shape& shape, const Csr& csr, const Chip& /*chip*/) {
    const int64_t percent = 100 * csr.nnz() / (shape.M * shape.columns());
    if (percent < LeastPercent || percent > MostPercent) return {};
    return window::pack(shape, csr, Tile::kSeats);
  }
};

template <class Filter, class Tile, int LeastPercent = 0, int MostPercent = 100>
void add(KernelTable& table) {
  table.push_back(std::make_unique<WindowKernel<Filter, Tile, LeastPercent, MostPercent>>());
}

}  // namespace

void add_window_kernels(KernelTable& table) {
  // Rows, columns, seats, cells, channels ahead. Each fills most of a thread's 255 registers.
  add<Filter<3>, window::Tile<2, 7, 12, 1, 4>, 0, 5>(table);
  add<Filter<3>, window::Tile<4, 7, 6, 2, 2>, 6>(table);
  add<Filter<5>, window::Tile<4, 7, 3, 3, 1>>(table);
}

}  // namespace escort::cuda
