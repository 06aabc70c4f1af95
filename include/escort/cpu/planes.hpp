// The quad kernel's panel, which has all of a small plane's input under each tap.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "escort/cpu/tiling.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// The floats of a 128-bit vector, which every instruction set shuffles quickly.
inline constexpr int kNarrowLanes = 4;

inline constexpr int kMaxPlaneVectors = 8;
inline constexpr int kMaxPlanePixels = 64;

/// A plane of the output in registers. The last vector is moved back to end with the plane, so that
/// no load or store needs a mask. Only planes of two and three pixels leave lanes empty.
struct PlaneShape {
  constexpr PlaneShape(int plane, int most_lanes) : pixels(plane), lanes(most_lanes) {
    if (pixels <= 3 * kNarrowLanes) lanes = pixels == 1 ? 1 : kNarrowLanes;
    while (lanes > std::max(pixels, kNarrowLanes)) lanes /= 2;
    vectors = (pixels + lanes - 1) / lanes;
  }

  [[nodiscard]] constexpr int floats() const { return vectors * lanes; }
  /// The first pixel of the last vector.
  [[nodiscard]] constexpr int last() const { return std::max(0, pixels - lanes); }
  /// The pixel in one of those floats. In an empty lane it lies past the plane.
  [[nodiscard]] constexpr int pixel(int index) const {
    return index < floats() - lanes ? index : index - floats() + lanes + last();
  }

  int pixels;
  int lanes;
  int vectors = 0;
};

/// Some lanes of a narrow vector of the panel, which one load and one shuffle fill.
struct Pick {
  static constexpr uint8_t kNothing = 0x80;

  uint16_t window;                           ///< The load's first float in the input's plane.
  uint16_t target;                           ///< The vector's, in the channel's part of the panel.
  std::array<uint8_t, kNarrowLanes> places;  ///< Each lane's first byte in the window, or kNothing.
};

/// Consecutive pixels of the output, on which some taps run.
struct Band {
  int64_t first_pixel;
  PlaneShape plane;
  int64_t last_vector;  ///< In the panel, from a tap's start.
};

struct PlaneOptions {
  /// Whether taps share the panel where they can, which leaves less to copy but misaligns loads.
  bool overlap;
  /// Whether a tap leaves out the rows in which it meets only padding. Needs finite weights.
  bool bands;
};

/// One channel's part of the panel: for each tap, its input at every pixel of its band.
struct PlaneLayout {
  struct Start {
    int32_t tap, offset, band;
  };

  /// `taps` are used_taps(). It is of no use unless the input's plane and `floats` fit 16 bits.
  PlaneLayout(const Shape& shape, std::vector<int32_t> taps, int lanes, PlaneOptions options) {
    const auto band_of = [&](std::pair<int64_t, int64_t> rows) {
      // Only a whole plane may be shorter than a vector.
      const int64_t all = shape.E * shape.F;
      const int64_t pixels =
          std::min(all, std::max<int64_t>((rows.second - rows.first) * shape.F, kNarrowLanes));
      const PlaneShape plane(static_cast<int>(pixels), lanes);
      const Band band{std::min(rows.first * shape.F, all - pixels), plane,
                      options.overlap ? plane.last() : plane.floats() - plane.lanes};
      const auto same = std::find_if(bands.begin(), bands.end(), [&](const Band& other) {
        return other.first_pixel == band.first_pixel && other.plane.pixels == plane.pixels;
      });
      const auto index = static_cast<int32_t>(same - bands.begin());
      if (same == bands.end()) bands.push_back(band);
      return index;
    };
    band_of({0, shape.E});
    if (options.overlap) sort_to_overlap(shape, taps);
    std::vector<int64_t> sources;
    for (const int32_t tap : taps) {
      add_tap(shape, tap, options.bands ? band_of(live_rows(shape, tap)) : 0, options.overlap,
              sources);
    }
    if (bands.size() > 1) bands.push_back(bands.front());

    floats = shape.H * shape.W;
    int64_t next = 0;
    const auto follows = [&](int64_t pixel) { return pixel == next++; };
    if (!std::all_of(sources.begin(), sources.end(), follows) || next != floats) {
      const int64_t unit = std::max(kNarrowLanes, options.overlap ? 0 : bands[0].plane.lanes);
      floats = round_up(std::max<int64_t>(1, static_cast<int64_t>(sources.size())), unit);
      sources.resize(floats, kPadding);
      for (int64_t i = 0; i < floats; i += kNarrowLanes)
        add_picks(&sources[i], i, shape.H * shape.W);
    }
    shrink(bands, starts, picks);
  }

  [[nodiscard]] int64_t band_count() const { return static_cast<int64_t>(bands.size()); }

  /// The band's tap that starts at this offset.
  [[nodiscard]] int32_t tap_at(int64_t band, int64_t offset) const {
    auto start = std::partition_point(starts.begin(), starts.end(),
                                      [&](const Start& each) { return each.offset < offset; });
    while (start->band != band) ++start;
    return start->tap;
  }

  /// In the order that they run. The first and the last are the whole plane, since they start and
  /// finish its sums. Of several, the last has no taps.
  std::vector<Band> bands;
  std::vector<Start> starts;  ///< By offset, and no two of a band have the same.
  int64_t floats = 0;
  std::vector<Pick> picks;  ///< By target. None if the panel is a plain copy of the input.

 private:
  /// The first and the end, and at least one.
  static std::pair<int64_t, int64_t> live_rows(const Shape& shape, int64_t tap) {
    const auto rows =
        within(tap / shape.S * shape.dilation_h - shape.pad_top, shape.stride_h, shape.E, shape.H);
    return rows.first < rows.second ? rows : std::pair<int64_t, int64_t>(0, 1);
  }

  /// `sources` has the input's pixel for each float of the panel so far.
  void add_tap(const Shape& shape, int32_t tap, int32_t band_index, bool overlap,
               std::vector<int64_t>& sources) {
    const Band& band = bands[band_index];
    std::vector<int64_t> own(band.last_vector + band.plane.lanes);
    for (int i = 0; i < static_cast<int>(own.size()); ++i) {
      const int pixel = overlap ? i : band.plane.pixel(i);
      own[i] =
          pixel < band.plane.pixels ? input_pixel(shape, tap, band.first_pixel + pixel) : kPadding;
    }
    const auto size = static_cast<int64_t>(sources.size());
    const auto fits = [&](int64_t offset) {
      for (auto other = starts.rbegin(); other != starts.rend() && other->offset == offset;
           ++other) {
        if (other->band == band_index) return false;
      }
      const int64_t common = std::min(size - offset, static_cast<int64_t>(own.size()));
      return std::equal(own.begin(), own.begin() + common, sources.begin() + offset);
    };
    int64_t offset =
        overlap && !starts.empty() ? starts.back().offset : round_up(size, band.plane.lanes);
    while (offset < size && !fits(offset)) ++offset;
    starts.push_back({tap, static_cast<int32_t>(offset), band_index});
    sources.resize(std::max(sources.size(), offset + own.size()), kPadding);
    std::copy(own.begin(), own.end(), sources.begin() + offset);
  }

  /// A tap reads what the one a stride above it does, a row later. On a plane of one row, the same
  /// holds of the tap a stride to its left.
  static void sort_to_overlap(const Shape& shape, std::vector<int32_t>& taps) {
    const auto key = [&](int32_t tap) {
      const int64_t dy = tap / shape.S * shape.dilation_h;
      const int64_t dx = tap % shape.S * shape.dilation_w;
      return shape.E > 1 ? std::tuple(dx, dy % shape.stride_h, dy)
                         : std::tuple(dy, dx % shape.stride_w, dx);
    };
    std::sort(taps.begin(), taps.end(), [&](int32_t a, int32_t b) { return key(a) < key(b); });
  }

  /// At least one, so that a vector of padding is cleared. It uses up `sources`.
  void add_picks(int64_t* sources, int64_t target, int64_t input_floats) {
    const auto lowest = [&] {
      int64_t least = input_floats;
      for (int i = 0; i < kNarrowLanes; ++i) {
        if (sources[i] != kPadding) least = std::min(least, sources[i]);
      }
      return least;
    };
    do {
      const int64_t window = std::max<int64_t>(0, std::min(lowest(), input_floats - kNarrowLanes));
      Pick pick{static_cast<uint16_t>(window), static_cast<uint16_t>(target), {}};
      for (int i = 0; i < kNarrowLanes; ++i) {
        const bool found = sources[i] != kPadding && sources[i] < window + kNarrowLanes;
        pick.places[i] = found ? (sources[i] - window) * sizeof(float) : Pick::kNothing;
        if (found) sources[i] = kPadding;
      }
      picks.push_back(pick);
    } while (lowest() != input_floats);
  }
};

}  // namespace escort::cpu
