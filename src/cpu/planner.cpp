#include "cpu/planner.hpp"

#include <omp.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "cpu/caches.hpp"
#include "escort/cpu/simplify.hpp"

namespace escort::cpu {
namespace {

/// The panel's share of L1. Weights and sums pass through the rest.
constexpr double kPanelShare = 0.9;

constexpr std::array kFamilies{Family::kCopy, Family::kSlide};
constexpr int64_t kMinChunkFilters = 32;
constexpr int64_t kWideMap = 100;  ///< Columns; a wider map's rows do not stay in L1.

/// Of the filter's rows under so many consecutive rows of the output, the share that meets the
/// input.
double live_share(const Shape& shape, double rows) {
  double live = 0;
  for (int64_t r = 0; r < shape.R; ++r) {
    const double top = real(r * shape.dilation_h - shape.pad_top);
    const double first = std::max(0.0, -top / real(shape.stride_h));
    const double end = std::min(real(shape.E), (real(shape.H) - top) / real(shape.stride_h));
    live += std::clamp((end - first + rows - 1) / real(shape.E), 0.0, 1.0);
  }
  return live / real(shape.R);
}

/// Parts pay if the filter's rows lie too far apart to share the panel's, and often in the padding.
int count_parts(const Shape& shape, const Csr& csr) {
  constexpr int64_t kLeastDilation = 6;
  constexpr double kMostLive = 0.85;
  const bool pays = shape.R <= kMaxParts && shape.dilation_h >= kLeastDilation * shape.stride_h &&
                    live_share(shape, 1) < kMostLive;
  return pays && ignores_padding(csr) ? static_cast<int>(shape.R) : 1;
}

}  // namespace

bool is_fully_connected(const Shape& shape) {
  return shape.R == shape.H && shape.S == shape.W && shape.padded_height() == shape.H &&
         shape.padded_width() == shape.W;
}

Planner::Planner(const Kernels& kernels, const Shape& shape, const Csr& csr)
    : kernels_(kernels),
      shape_(shape),
      csr_(csr),
      parts_(count_parts(shape, csr)),
      taps_(used_taps(shape, csr, parts_)) {
  const int64_t limit = max_panel_vectors(kernels.lanes);
  const bool too_many = static_cast<int64_t>(taps_.size()) > limit;
  for (const Family family : kFamilies) {
    for (int rows = 1; rows <= std::min<int64_t>(max_vectors(family), shape.E); ++rows) {
      panel_rows_[static_cast<int>(family)][rows - 1] =
          too_many ? limit + 1 : PanelLayout(shape, taps_, {family, rows, 1}).rows;
    }
  }
}

int Planner::max_vectors(Family family) const {
  const int64_t halo = halo_lanes(shape_, Family::kSlide);
  const bool can_slide = halo > 0 && halo < 3 * shape_.S;
  return family == Family::kCopy || can_slide ? kernels_.max_vectors(family) : 0;
}

int64_t Planner::panel_rows(Family family, int rows) const {
  return panel_rows_[static_cast<int>(family)][rows - 1];
}

int64_t Planner::channel_vectors(TileShape tile) const {
  return std::max<int64_t>(1, panel_rows(tile.family, tile.rows) * tile.width);
}

std::optional<Blocking> Planner::block(TileShape tile) const {
  const bool slides = tile.family == Family::kSlide;
  const int64_t row_lanes = int64_t{tile.width} * kernels_.lanes;
  // A sliding row must give some output, and need its last vector.
  const int64_t halo = halo_lanes(shape_, tile.family);
  if (slides && (row_lanes <= halo || row_lanes - kernels_.lanes >= shape_.F + halo)) {
    return std::nullopt;
  }
  Blocking blocking{tile, kernels_.lanes, 1, 0, parts_};
  // Larger chunks have more filters of equal length, but one image should feed every core.
  const int64_t tiles = Tiling(shape_, tile, kernels_.lanes, 1).tiles();
  blocking.chunk_filters = std::clamp<int64_t>(
      shape_.M * tiles / (int64_t{4} * omp_get_num_procs()), kMinChunkFilters, kMaxChunkFilters);
  const double fill_l1 =
      kPanelShare * real(l1_bytes()) / real(channel_vectors(tile) * blocking.vector_bytes());
  const double nonzeros_a_channel = real(std::max<int64_t>(1, csr_.nnz())) / real(shape_.M) /
                                    real(parts_ * shape_.group_channels());
  const double fill_visit = kLeastVisitLength / nonzeros_a_channel;
  // Two short blocks are slower than a long one, which keeps no sums.
  const double channels = real(shape_.group_channels());
  return rescale(blocking,
                 std::max({fill_l1, fill_visit, channels < 1.5 * fill_visit ? channels : 0}));
}

std::optional<Blocking> Planner::rescale(Blocking blocking, double factor) const {
  const int64_t most =
      std::min(shape_.C, max_panel_vectors(blocking.lanes) / channel_vectors(blocking.tile));
  if (most == 0) return std::nullopt;
  blocking.block_channels =
      std::lround(std::clamp(real(blocking.block_channels) * factor, 1.0, real(most)));
  // With less than a nonzero a loop, the tables would outweigh the weights.
  const int64_t blocks = parts_ * ceil_div(shape_.group_channels(), blocking.block_channels);
  const int64_t loops = halo_lanes(shape_, blocking.tile.family) + 1;
  if ((blocks - 1) * loops > csr_.nnz() / shape_.M) return std::nullopt;
  return blocking;
}

// The constants are cycles measured on Skylake-SP. Only their ratios matter.
double Planner::cycles_per_image(const Blocking& blocking, int64_t batch) const {
  const TileShape tile = blocking.tile;
  const double blocks = real(ceil_div(shape_.group_channels(), blocking.block_channels));
  const double panel_bytes = real(shape_.group_channels()) / blocks *
                             real(channel_vectors(tile) * blocking.vector_bytes());
  const bool slides = tile.family == Family::kSlide;
  // With one tap, more of the tensors and the sums pass through L1 beside the panel.
  const double room = (taps_.size() == 1 ? 0.8 : 1) * real(l1_bytes());
  const double misses = std::max(0.0, 1 - room / panel_bytes);
  // Masked moves a vector: one more for each end of a row that falls in it. A sliding tile pays
  // instead for the cache line that it shares with its neighbour.
  const bool rows_join = tile.rows == 1 && shape_.F == shape_.W && shape_.stride_h == 1;
  const int64_t halo = halo_lanes(shape_, tile.family);
  const bool spans_row = shape_.F + halo <= int64_t{tile.width} * kernels_.lanes;
  const double moves =
      slides ? 1 + (spans_row ? 0 : 1.0 / tile.width)
             : 1 + real(kernels_.lanes - 1) / real(shape_.F * (rows_join ? shape_.E : 1));
  // Without AVX-512, any stride over 2 is a gather.
  const int64_t loads =
      std::min<int64_t>(shape_.stride_w, kernels_.lanes < kMaxLanes ? 3 : kMaxLanes);
  const double load = (slides ? 2.5 : 1) + 1.5 * real(loads);
  const bool transposes = shape_.H * shape_.W == 1;
  const double pack = 2.5 + (transposes && !slides ? 8 : load * moves);
  // Lines that pass between L1 and L2 hold two vectors of AVX2.
  const double line = kernels_.lanes / 16.0;

  const double bands =
      slides ? 1 : 1 + real(int64_t{tile.width} * kernels_.lanes - 1) / real(shape_.F);
  const double live = parts_ == 1 ? 1 : live_share(shape_, bands * tile.rows);
  const double parts = std::max(1.0, live * parts_);

  const auto tile_cycles = [&](int rows, int64_t width) {
    const double vectors = real(rows * width);
    const double issue = slides                        ? std::max(5.0, 1.7 + 0.47 * vectors)
                         : vectors <= kMaxShortVectors ? 1.9 + 0.3 * vectors
                                                       : std::max(2.9, 0.7 + 0.65 * vectors);
    const double nonzero = issue + 0.9 * misses * line * vectors;
    const double visit = slides ? 9 * real(halo + 1) + real(halo) * vectors : 8;
    // The slide kernel reads its kept sums in order, which the hardware prefetches.
    const double keep = 0.5 + (slides ? 1 : 2.5) * line;
    // A narrow tile of many rows scatters its lines, the more so on a map too wide for L1.
    const double wide = shape_.F > kWideMap ? 1 : 0;
    const double narrow = slides ? 5 * rows * wide : 7 + 5 * wide;
    const double scatter = rows == 1 || spans_row ? 0 : narrow;
    // Without AVX-512's masks, a part of a vector takes several stores.
    const double split = kernels_.lanes < kMaxLanes ? 14 * (moves - 1) : 0;
    const double store = (slides ? 6 * moves : 3 + 3 * moves + split) + scatter / tile.width;
    const double filter = parts * blocks * visit + ((parts * blocks - 1) * keep + store) * vectors;
    const double channel = real(panel_rows(tile.family, rows) * width) * pack;
    return live * real(csr_.nnz()) * nonzero + real(shape_.M) * filter +
           parts * real(shape_.C + 8) * channel;
  };

  double cycles = 0;
  const Tiling tiling(shape_, tile, kernels_.lanes, batch);
  for (const Region& region : tiling.regions()) {
    if (region.tiles == 0) continue;
    // A last tile of one row leaves out its empty vectors.
    const int64_t rest = ceil_div(region.columns, kernels_.lanes) - (region.tiles - 1) * tile.width;
    cycles += real(region.tiles - 1) * tile_cycles(region.rows, tile.width) +
              tile_cycles(region.rows, region.rows > 1 || slides ? tile.width : rest);
  }
  return cycles / real(batch);
}

double Planner::usual_cycles(const Blocking& blocking) const {
  const int64_t small = is_fully_connected(shape_) ? kLargeBatch / 2 : 1;
  return std::sqrt(cycles_per_image(blocking, small) * cycles_per_image(blocking, kLargeBatch));
}

std::vector<Blocking> Planner::rank(int64_t batch) const {
  std::vector<std::pair<double, Blocking>> scored;

  for (const Family family : kFamilies) {
    for (int rows = 1; rows <= std::min<int64_t>(max_vectors(family), shape_.E); ++rows) {
      for (int width = 1; rows * width <= max_vectors(family); ++width) {
        const std::optional<Blocking> blocking = block({family, rows, width});
        if (!blocking) continue;
        scored.emplace_back(
            batch > 0 ? cycles_per_image(*blocking, batch) : usual_cycles(*blocking), *blocking);
      }
    }
  }
  std::stable_sort(scored.begin(), scored.end(),
                   [](const auto& a, const auto& b) { return a.first < b.first; });
  std::vector<Blocking> ranked;
  ranked.reserve(scored.size());
  for (const auto& each : scored) ranked.push_back(each.second);
  return ranked;
}

// The best tiles' tables may pass the limit on memory, where later ones' do not. That befalls
// layers with few nonzeros, whose schedules are quick to make.
std::vector<Blocking> Planner::shortlist(int64_t batch) const {
  constexpr size_t kMostNonzeros = 1 << 20;
  const size_t tries = std::max(kTileShapes, kMostNonzeros / (csr_.values.size() + 1));
  std::vector<Blocking> ranked = rank(batch);
  ranked.resize(std::min(ranked.size(), tries));
  return ranked;
}

double Planner::rows_cycles() const {
  const int64_t vectors = shape_.stride_w == 1 ? shape_.F / kernels_.lanes : 0;
  const double row = 25 + real(4 * vectors + 2 * (shape_.F - vectors * kernels_.lanes));
  return real(csr_.nnz()) * (100 + real(shape_.E) * row) + real(shape_.output_size());
}

double Planner::dot_cycles(int64_t batch) const {
  return real(csr_.nnz()) * (0.9 * real(ceil_div(batch, kDotImages)) + 0.25 * real(batch)) +
         10 * real(shape_.M * batch);
}

bool Planner::prefers_rows(const Blocking& blocking) const {
  // With few channels and wide filters, tiles take as little as half their estimate.
  return 2 * rows_cycles() < cycles_per_image(blocking, kLargeBatch);
}

int64_t Planner::dot_batch() const {
  const double transposes = real(shape_.input_size()) / real(std::max<int64_t>(1, csr_.nnz()));
  return static_cast<int64_t>(std::min(3 + 7 * transposes, real(std::max(3, kernels_.lanes - 1))));
}

std::optional<Schedule> Planner::schedule(const Blocking& blocking) const {
  Schedule schedule = make_schedule(shape_, csr_, taps_, blocking);
  // The CSR matrix, which tuning and the direct kernels read, takes the other 8 bytes.
  if (schedule.bytes() > 8 * csr_.nnz() + 48 * shape_.M + 256) return std::nullopt;
  return schedule;
}

}  // namespace escort::cpu
