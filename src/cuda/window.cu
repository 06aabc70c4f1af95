// Instantiates the window kernel. A new filter size or tile shape is one entry here.
#include <cmath>
#include <string>
#include <utility>

#include "cuda/kernel.hpp"
#include "escort/cuda/window.cuh"
#include "escort/cuda/window/cost.hpp"

namespace escort::cuda {
namespace {

/// A layer is packed for one tile alone: this one, unless a rival would be faster.
template <class Filter, class Tile, class... Rivals>
class WindowKernel final : public Kernel {
 public:
  WindowKernel()
      : Kernel("window " + std::to_string(Filter::kHeight) + "x" + std::to_string(Filter::kWidth) +
                   " " + std::to_string(Tile::kRows) + "x" + std::to_string(Tile::kColumns) + "x" +
                   std::to_string(Tile::kSeats),
               Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& shape) const override {
    return Filter::matches(shape) && window::supports(shape, Tile::shape()) &&
           shape.group_filters() >= window::kWarps;
  }
  [[nodiscard]] Packer packer() const override { return pack; }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    // On a GPU a jump also waits for its table, which the simulator leaves out.
    constexpr double kCaution = 1.1;
    window::for_each_tiling(workload, Tile::shape(),
                            [&](const window::Tiling& tiling, double cycles) {
                              sink.offer({this, tiling, cycles * kCaution});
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
  static Packed pack(const Shape& shape, const Csr& csr, const Chip& chip) {
    // A batch that fills the device many times, for which this kernel is made.
    const int64_t batch = ceil_div(int64_t{chip.multiprocessors} << 16, shape.E * shape.F);
    const Workload work{shape, csr.nnz(), batch, chip};
    const auto rank = [&](const window::TileShape& tile) {
      return std::pair(window::choose_tiling(work, tile).cycles, tile.seats);
    };
    const auto own = rank(Tile::shape());
    if (std::isinf(own.first) || ((rank(Rivals::shape()) < own) || ...)) return {};
    return {window::pack(shape, csr, Tile::kSeats, Tile::shape().longest_chunk())};
  }
};

template <class Filter, class... Tiles>
void add(KernelTable& table) {
  (table.push_back(std::make_unique<WindowKernel<Filter, Tiles, Tiles...>>()), ...);
}

}  // namespace

void add_window_kernels(KernelTable& table) {
  // Rows, columns, seats, cells, channels ahead. Each fills most of a thread's 255 registers.
  add<Filter<3>, window::Tile<4, 7, 6, 2, 2>, window::Tile<2, 7, 12, 1, 4>>(table);
  add<Filter<5>, window::Tile<4, 7, 4, 3, 1>>(table);
}

}  // namespace escort::cuda
