// The panel: the input of one tile, laid out so that every weight reads whole, aligned vectors.
#pragma once

#include <algorithm>
#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "escort/csr.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// How a weight meets the input to the right of its output, since a load must be aligned to be
/// fast.
enum class Family {
  /// The panel has a shifted copy of the input for each filter column. Serves any layer, and any
  /// output may lie in any lane.
  kCopy,
  /// The panel has one copy for each phase of the stride, and the sums move a lane between filter
  /// columns. More channels fit, but a tile's row must be one stretch of an image's row, and its
  /// last few lanes give no output.
  kSlide,
};

/// The outputs of one filter that stay in registers: `rows` x `width` vectors, row by row.
/// Each lane of a row is one column of the output, and the same lane of the next row lies under it.
struct TileShape {
  Family family;
  int rows;
  int width;

  [[nodiscard]] constexpr int vectors() const { return rows * width; }
};

/// By how many lanes the slide kernel moves the products of filter column s.
constexpr int64_t slide_lanes(const Shape& shape, int64_t s) {
  return s * shape.dilation_w / shape.stride_w;
}

/// The lanes at the end of a tile's row that give no output.
constexpr int64_t halo_lanes(const Shape& shape, Family family) {
  return family == Family::kSlide ? slide_lanes(shape, shape.S - 1) : 0;
}

/// A block of channels usually has all the filter's rows, in one part. Where a large dilation puts
/// whole rows in the padding, each is a part with blocks of its own, which a tile can skip.
inline constexpr int kMaxParts = 5;

/// The filter row that a part starts at. The middle one comes last: the last block is never
/// skipped.
constexpr int64_t part_row(int64_t part, int64_t parts) { return (part + parts / 2 + 1) % parts; }

/// The values of r * S + s at which any filter has a nonzero, rising. r counts within a part.
inline std::vector<int32_t> used_taps(const Shape& shape, const Csr& csr, int parts) {
  const auto per_channel = static_cast<int32_t>(shape.R / parts * shape.S);
  std::vector<int32_t> taps;
  std::vector<bool> seen(per_channel);
  for (const int32_t column : csr.colidx) {
    const int32_t tap = column % per_channel;
    if (!seen[tap]) taps.push_back(tap);
    seen[tap] = true;
  }
  std::sort(taps.begin(), taps.end());
  return taps;
}

/// `rows` rows of the panel. Row i holds, for each lane of the tile's first row, the input that
/// lies dy + i * stride_h below and dx to the right of its window's corner.
struct Strip {
  int64_t dy;
  int64_t dx;
  int64_t rows;
};

/// One channel's part of the panel. A tap reads as many consecutive rows as the tile has, so taps
/// that lie above each other share most of a strip.
struct PanelLayout {
  std::vector<Strip> strips;
  std::vector<int64_t> tap_rows;  ///< The first row that each of the given taps reads.
  int64_t rows = 0;

  PanelLayout(const Shape& shape, const std::vector<int32_t>& taps, TileShape tile)
      : tap_rows(taps.size()) {
    std::vector<std::tuple<int64_t, int64_t, int64_t, size_t>> order;
    order.reserve(taps.size());
    for (size_t i = 0; i < taps.size(); ++i) {
      const int64_t dy = taps[i] / shape.S * shape.dilation_h;
      const int64_t right = taps[i] % shape.S * shape.dilation_w;
      const int64_t dx = tile.family == Family::kCopy ? right : right % shape.stride_w;
      order.emplace_back(dx, dy % shape.stride_h, dy, i);
    }
    std::sort(order.begin(), order.end());

    for (const auto& [dx, phase, dy, index] : order) {
      const bool joins = !strips.empty() && strips.back().dx == dx &&
                         strips.back().dy % shape.stride_h == phase &&
                         (dy - strips.back().dy) / shape.stride_h <= strips.back().rows;
      if (!joins) strips.push_back({dy, dx, 0});
      Strip& strip = strips.back();
      const int64_t first_row = rows - strip.rows;
      const int64_t skipped = (dy - strip.dy) / shape.stride_h;
      tap_rows[index] = first_row + skipped;
      strip.rows = skipped + tile.rows;
      rows = first_row + strip.rows;
    }
  }
};

}  // namespace escort::cpu
