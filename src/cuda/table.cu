// Instantiates the kernel templates. A new filter size, stride or tile shape is one line here.
#include <string>
#include <type_traits>

#include "cuda/kernel.hpp"
#include "escort/cuda/cost.hpp"
#include "escort/cuda/direct.cuh"
#include "escort/cuda/general.cuh"
#include "escort/cuda/paper.cuh"
#include "escort/cuda/slab.cuh"
#include "escort/cuda/slab/cost.hpp"
#include "escort/cuda/tiled.cuh"

namespace escort::cuda {
namespace {

using Table = KernelTable;

template <class Params>
cudaError_t load_code(void (*kernel)(Params)) {
  cudaFuncAttributes attributes{};
  return cudaFuncGetAttributes(&attributes, kernel);
}

/// As in "3x3/2".
template <class Filter, class Stride>
std::string geometry_name() {
  return std::to_string(Filter::kHeight) + "x" + std::to_string(Filter::kWidth) + "/" +
         std::to_string(Stride::kStep);
}

template <>
std::string geometry_name<Any, Any>() {
  return "any";
}

class GeneralKernel final : public Kernel {
 public:
  GeneralKernel() : Kernel("general", Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& /*shape*/) const override { return true; }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    sink.offer({this, {}, general_cycles(workload)});
  }
  [[nodiscard]] cudaError_t load() const override { return load_code(general_sconv<kThreads>); }
  void run(const Launch& call) const override {
    check(launch_general<kThreads>(call.shape, call.weights, call.tensors, call.stream),
          "launch the general kernel");
  }

 private:
  static constexpr int kThreads = 128;
};

template <class Filter, class Stride, class Tile>
class PaperKernel final : public Kernel {
 public:
  PaperKernel() : Kernel("paper " + geometry_name<Filter, Stride>(), Family::kPaper) {}

  [[nodiscard]] bool supports(const Shape& shape) const override {
    return paper_supports<Filter, Stride>(shape);
  }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    // The same mapping as the general kernel's, without its bounds checks.
    sink.offer({this, {}, general_cycles(workload) / 2});
  }
  [[nodiscard]] cudaError_t load() const override {
    const cudaError_t status = load_code(pad_input<Tile::kThreads>);
    return status != cudaSuccess ? status : load_code(paper_sconv<Filter, Stride, Tile>);
  }
  void run(const Launch& call) const override {
    Tensors tensors = call.tensors;
    if (call.shape.padded_size() != call.shape.input_size()) {
      float* padded = call.workspace.reserve(
          checked_product("the padded input", {tensors.batch, call.shape.padded_size()}),
          call.stream);
      check(
          launch_pad<Tile::kThreads>(call.shape, tensors.batch, tensors.input, padded, call.stream),
          "launch the padding kernel");
      tensors.input = padded;
    }
    check(launch_paper<Filter, Stride, Tile>(call.shape, call.weights, tensors, call.stream),
          "launch the paper's kernel");
  }
};

template <class Filter, class Stride, class Tile>
class TiledKernel final : public Kernel {
 public:
  TiledKernel()
      : Kernel("tiled " + geometry_name<Filter, Stride>() + " " + std::to_string(Tile::kLanes) +
                   "x" + std::to_string(Tile::kCells),
               Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& shape) const override {
    return Filter::matches(shape) && Stride::matches(shape) && fits_32_bits(shape);
  }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    constexpr double kSlowdown = std::is_same_v<Filter, Any> ? 1.03 : 1;
    for_each_tiling(workload, Tile::shape(), [&](const Tiling& tiling, double cycles) {
      sink.offer({this, tiling, cycles * kSlowdown});
    });
  }
  [[nodiscard]] cudaError_t load() const override {
    return load_code(tiled_sconv<Filter, Stride, Tile>);
  }
  void run(const Launch& call) const override {
    check(launch_tiled<Filter, Stride, Tile>(call.shape, call.weights,
                                             std::get<Tiling>(call.choice.setting), call.tensors,
                                             call.stream),
          "launch the tiled kernel");
  }
};

template <class Strip>
class DirectKernel final : public Kernel {
 public:
  DirectKernel()
      : Kernel(std::string(Strip::kAligned ? "direct same 32x" : "direct any 32x") +
                   std::to_string(Strip::kPixels),
               Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& shape) const override {
    return direct_supports(shape, Strip::shape());
  }
  void propose(const Workload& workload, ChoiceSink& sink) const override {
    for_each_sharing(workload, Strip::shape(), [&](const Sharing& sharing, double cycles) {
      sink.offer({this, sharing, cycles});
    });
  }
  [[nodiscard]] cudaError_t load() const override { return load_code(direct_sconv<Strip>); }
  void run(const Launch& call) const override {
    check(launch_direct<Strip>(call.shape, call.weights, std::get<Sharing>(call.choice.setting),
                               call.tensors, call.stream),
          "launch the direct kernel");
  }
};

/// One schedule serves every batch, so it is sliced for a single image, which needs it most.
Packed pack_slabs(const Shape& shape, const Csr& csr, const Chip& chip) {
  // What the weights' budget leaves beside the plain nonzeros and the window kernel's form.
  const int64_t most_bytes = 6 * csr.nnz() + 34 * shape.M;
  const slab::Slicing slicing = slab::choose_slicing({shape, csr.nnz(), 1, chip}, most_bytes);
  return {slab::pack_schedule(shape, csr, slicing), slicing};
}

/// Only the row with the schedule's quads offers anything.
template <int Quads>
class SlabKernel final : public Kernel {
 public:
  SlabKernel() : Kernel("slab 8x" + std::to_string(Quads * slab::kQuad), Family::kTemplate) {}

  [[nodiscard]] bool supports(const Shape& shape) const override { return fits_32_bits(shape); }
  [[nodiscard]] Packer packer() const override { return pack_slabs; }
  void propose(const Workload& /*workload*/, ChoiceSink& /*sink*/) const override {}
  void propose_packed(const Workload& workload, const Setting& setting,
                      ChoiceSink& sink) const override {
    const auto& slicing = std::get<slab::Slicing>(setting);
    if (slicing.quads != Quads || workload.batch > kMaxGridY) return;
    sink.offer({this, slicing,
                slab::estimate_cycles(workload, *slab::make_layout(workload.shape, slicing))});
  }
  [[nodiscard]] cudaError_t load() const override { return load_code(slab::sconv<Quads>); }
  void run(const Launch& call) const override {
    check(slab::launch<Quads>(call.shape, call.weights.nonzeros, call.packed,
                              std::get<slab::Slicing>(call.choice.setting), call.tensors,
                              call.stream),
          "launch the slab kernel");
  }
};

// Patches, lanes, cells, filters, passes, unroll. The first three fill a thread's 128 registers.
using WideTile = Tile<4, 8, 7, 2, 5>;
using ShortTile = Tile<4, 8, 6, 2, 5>;
using LongTile = Tile<4, 16, 7, 2, 5>;
using SpareTile = Tile<4, 8, 6, 2, 4>;      // Leaves registers for a geometry read at run time.
using LightTile = Tile<4, 16, 4, 1, 5, 2>;  // For layers too small to fill the device otherwise.

template <class Row>
void add(Table& table) {
  table.push_back(std::make_unique<Row>());
}

template <class Filter, class Stride>
void add_geometry(Table& table) {
  add<PaperKernel<Filter, Stride, PaperTile<256, 4>>>(table);
  add<TiledKernel<Filter, Stride, WideTile>>(table);
}

Table make_table() {
  Table table;
  add<GeneralKernel>(table);
  add_geometry<Filter<1>, Stride<1>>(table);
  add_geometry<Filter<1>, Stride<2>>(table);
  add_geometry<Filter<3>, Stride<1>>(table);
  add_geometry<Filter<3>, Stride<2>>(table);
  add_geometry<Filter<5>, Stride<1>>(table);
  add_geometry<Filter<5>, Stride<2>>(table);
  add<TiledKernel<Filter<3>, Stride<1>, ShortTile>>(table);
  add<TiledKernel<Filter<3>, Stride<1>, LongTile>>(table);
  add<TiledKernel<Filter<3>, Stride<1>, LightTile>>(table);
  add_window_kernels(table);
  add<TiledKernel<Any, Any, SpareTile>>(table);
  add<TiledKernel<Any, Any, LightTile>>(table);
  add<SlabKernel<2>>(table);
  add<SlabKernel<3>>(table);
  add<SlabKernel<4>>(table);
  add<DirectKernel<Strip<2, 4, true>>>(table);
  add<DirectKernel<Strip<6, 2, true>>>(table);
  add<DirectKernel<Strip<7, 2, true>>>(table);
  add<DirectKernel<Strip<2, 4, false>>>(table);
  add<DirectKernel<Strip<4, 2, false>>>(table);
  return table;
}

}  // namespace

std::string describe(const Choice& choice) {
  const auto count = [](int value, const char* what) { return std::to_string(value) + what; };
  std::string text = choice.kernel->name();
  if (const auto* tiling = std::get_if<Tiling>(&choice.setting)) {
    text += " (" + count(tiling->threads, " threads, ") + count(tiling->segments, " segments, ") +
            count(tiling->bands, " bands, ") + count(tiling->filter_blocks, " filter blocks)");
  } else if (const auto* tiles = std::get_if<window::Tiling>(&choice.setting)) {
    text += " (" + count(tiles->across, " across, pitch ") + count(tiles->pitch, ")");
  } else if (const auto* sharing = std::get_if<Sharing>(&choice.setting)) {
    text += " (" + count(sharing->filters, " filters, ") + count(sharing->splits, " warps each)");
  } else if (const auto* slicing = std::get_if<slab::Slicing>(&choice.setting)) {
    text += " (" + count(slicing->teams, " teams, ") + count(slicing->bands, " bands, ") +
            count(slicing->filter_blocks, " filter blocks)");
  }
  return text;
}

const Table& kernel_table() {
  static const Table table = make_table();
  return table;
}

}  // namespace escort::cuda
