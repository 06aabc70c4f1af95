// How much work a thread takes on at once, and the scratch memory that it needs for it.
#pragma once

#include <algorithm>
#include <cmath>

#include "cpu/placer.hpp"
#include "escort/cpu/schedule.hpp"
#include "escort/cpu/sweep.hpp"
#include "escort/cpu/tiling.hpp"

namespace escort::cpu {

inline constexpr int64_t kMaxStripeTiles = 16;

/// A stripe is consecutive tiles, and a pass some of their filters. Each block of channels runs on
/// the whole stripe before the next, so memory sees a long range of few planes at a time.
struct Striping {
  int64_t tiles;         ///< In a stripe.
  int64_t pass_filters;  ///< Each pass packs the input again.
  bool sweeps;
};

/// The most sums that a thread keeps between blocks, so that they stay in L2.
inline constexpr int64_t kMaxSumBytes = int64_t{512} << 10;

inline int64_t tile_bytes(const Schedule& schedule) {
  return schedule.blocking.tile.vectors() * schedule.blocking.vector_bytes();
}

/// Whether tiles have several rows, of which they take only a part.
inline bool cuts_bands(const Shape& shape, const Schedule& schedule) {
  const TileShape tile = schedule.blocking.tile;
  const int64_t halo = halo_lanes(shape, tile.family);
  return tile.rows > 1 && shape.F + halo > int64_t{tile.width} * schedule.blocking.lanes;
}

/// For tensors that lie in a cache.
inline Striping single_tiles(const Shape& shape, const Schedule& schedule) {
  return {1, std::min(shape.M, kMaxSumBytes / tile_bytes(schedule)), false};
}

/// A sweep costs about five cycles a line. The hardware does as well unaided on planes that a few
/// tiles cover, and where there is much arithmetic for each line and tiles span whole rows. Where
/// a stride skips rows, a sweep would fetch them.
inline bool sweep_pays(const Shape& shape, const Schedule& schedule) {
  constexpr int64_t kLeastPlaneFloats = 400;
  constexpr int64_t kLongRow = 100;
  constexpr double kMostProductsAFloat = 25;
  const double products = static_cast<double>(schedule.values.size()) * real(shape.E * shape.F);
  const double floats = real(shape.input_size()) + real(shape.output_size());
  return shape.H * shape.W >= kLeastPlaneFloats && shape.R >= shape.stride_h &&
         (shape.F >= kLongRow || products < kMostProductsAFloat * floats);
}

/// For tensors in main memory: the longest ranges that leave room in L2 for the next ones.
inline Striping long_stripes(const Shape& shape, const Schedule& schedule) {
  constexpr double kWorkingBytes = 300 << 10;
  constexpr double kShortestRange = 14 * kLineBytes;
  constexpr double kLongestRange = 48 * kLineBytes;
  constexpr int64_t kMaxPieceBytes = 64 << 10;
  constexpr int64_t kLeastPassFilters = kMaxChunkFilters + 32;
  Striping striping = single_tiles(shape, schedule);
  if (!sweep_pays(shape, schedule)) return striping;

  int64_t filters = 0;
  for (const Section& section : schedule.sections) {
    const Chunk& last = schedule.chunks[section.first_chunk + section.chunks - 1];
    filters = std::max<int64_t>(filters, last.first_filter + last.filters -
                                             schedule.chunks[section.first_chunk].first_filter);
  }
  // Packing again is cheap only where channels are far fewer than filters.
  filters = std::min(
      {filters, std::max(kLeastPassFilters, 2 * shape.group_channels()), striping.pass_filters});
  const Section& section = schedule.sections.front();
  const double planes = real(section.block_channels * shape.stride_h) * real(shape.stride_w) +
                        real(schedule.blocking.parts * section.blocks > 1 ? 2 * filters : filters);
  const double range = std::clamp(kWorkingBytes / planes, kShortestRange, kLongestRange);
  const int64_t most =
      std::min({kMaxStripeTiles, kMaxSumBytes / (filters * tile_bytes(schedule)),
                kMaxPieceBytes / (tile_pieces(schedule) * int64_t{sizeof(Piece)})});
  // Where tiles cut a band, it is the band that gives the sweep its ranges.
  const int64_t tiles =
      cuts_bands(shape, schedule) ? 2 : std::llround(range / real(tile_bytes(schedule)));
  return {std::max<int64_t>(1, std::min(tiles, most)), filters, true};
}

inline Striping choose_striping(const Shape& shape, const Schedule& schedule, int64_t batch) {
  const double floats = real(batch) * (real(shape.input_size()) + real(shape.output_size()));
  return floats < kCachedFloats ? single_tiles(shape, schedule) : long_stripes(shape, schedule);
}

/// A thread's scratch memory at any batch: the panel, the sums, and the lists of pieces of two
/// stripes and of the placer's patterns.
struct ScratchLayout {
  ScratchLayout(const Shape& shape, const Schedule& schedule) {
    const Blocking& blocking = schedule.blocking;
    const Striping longest = long_stripes(shape, schedule);
    const int64_t tiles =
        std::max(single_tiles(shape, schedule).pass_filters, longest.tiles * longest.pass_filters);
    sums = blocking.block_channels * schedule.channel_vectors * blocking.vector_bytes();
    pieces = round_up(sums + tiles * tile_bytes(schedule), alignof(Piece));
    stripe_pieces = longest.tiles * tile_pieces(schedule);
    bytes = pieces + (2 * stripe_pieces + Placer::kPatterns * tile_pieces(schedule)) *
                         int64_t{sizeof(Piece)};
  }

  int64_t sums, pieces, bytes;  ///< Where the first two start, and where all ends.
  int64_t stripe_pieces;
};

}  // namespace escort::cpu
