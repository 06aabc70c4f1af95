// The quad kernel's panel, which has all of a small plane's input under each tap.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <tuple>
#include <vector>

#include "escort/cpu/tiling.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// The floats of a 128-bit vector, which every instruction set shuffles quickly.
inline constexpr int kNarrowLanes = 4;

inline constexpr int kMaxPlaneVectors = 8;
inline constexpr int kMaxPlanePixels = 64;

/// A plane of the output in registers. No vector is wider than the plane, and the last is moved
/// back to end with it, so no load or store needs a mask.
struct PlaneShape {
  constexpr PlaneShape(int plane, int most_lanes) : pixels(plane), lanes(most_lanes) {
    if (pixels <= 3 * kNarrowLanes) lanes = std::min(lanes, kNarrowLanes);
    while (lanes > pixels) lanes /= 2;
    vectors = (pixels + lanes - 1) / lanes;
  }

  [[nodiscard]] constexpr int floats() const { return vectors * lanes; }
  /// The pixel in one of those floats.
  [[nodiscard]] constexpr int pixel(int index) const {
    return index < floats() - lanes ? index : index - floats() + pixels;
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

/// One channel's part of the panel: for each tap, its input at every pixel of the output.
struct PlaneLayout {
  enum class Kind {
    kAligned,  ///< Each tap has vectors of its own.
    kShared,   ///< Taps overlap where they can, which leaves less to copy but misaligns loads.
  };

  struct Start {
    int32_t tap, offset;
  };

  /// `taps` are used_taps(). The input's plane, and their vectors, must be counted in 16 bits.
  PlaneLayout(const Shape& shape, std::vector<int32_t> taps, int lanes, Kind kind)
      : plane(static_cast<int>(shape.E * shape.F), lanes),
        last_vector((kind == Kind::kAligned ? plane.floats() : plane.pixels) - plane.lanes) {
    if (kind == Kind::kShared) sort_to_overlap(shape, taps);
    std::vector<int64_t> sources;
    std::vector<int64_t> own(last_vector + plane.lanes);
    starts.reserve(taps.size());
    for (const int32_t tap : taps) {
      for (size_t i = 0; i < own.size(); ++i) {
        const int index = static_cast<int>(i);
        own[i] = source(shape, tap, kind == Kind::kAligned ? plane.pixel(index) : index);
      }
      auto start = sources.end();
      if (kind == Kind::kShared && !starts.empty()) {
        start = sources.begin() + starts.back().offset + 1;
        while (!std::equal(start, sources.end(), own.begin())) ++start;
      }
      starts.push_back({tap, static_cast<int32_t>(start - sources.begin())});
      sources.insert(sources.end(), own.begin() + (sources.end() - start), own.end());
    }

    floats = shape.H * shape.W;
    int64_t next = 0;
    const auto follows = [&](int64_t pixel) { return pixel == next++; };
    if (std::all_of(sources.begin(), sources.end(), follows) && next == floats) return;
    floats = round_up(std::max<int64_t>(1, static_cast<int64_t>(sources.size())), kNarrowLanes);
    sources.resize(floats, kPadding);
    for (int64_t i = 0; i < floats; i += kNarrowLanes) add_picks(&sources[i], i, shape.H * shape.W);
    picks.shrink_to_fit();
  }

  /// The tap that starts at this offset.
  [[nodiscard]] int32_t tap_at(int64_t offset) const {
    const auto before = [&](const Start& start) { return start.offset < offset; };
    return std::partition_point(starts.begin(), starts.end(), before)->tap;
  }

  PlaneShape plane;
  int64_t last_vector;        ///< From a tap's start.
  std::vector<Start> starts;  ///< By offset, and no two have the same.
  int64_t floats = 0;
  std::vector<Pick> picks;  ///< By target. None if the panel is a plain copy of the input.

 private:
  static constexpr int64_t kPadding = -1;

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

  static int64_t source(const Shape& shape, int64_t tap, int64_t pixel) {
    const int64_t y =
        pixel / shape.F * shape.stride_h + tap / shape.S * shape.dilation_h - shape.pad_top;
    const int64_t x =
        pixel % shape.F * shape.stride_w + tap % shape.S * shape.dilation_w - shape.pad_left;
    return y < 0 || y >= shape.H || x < 0 || x >= shape.W ? kPadding : y * shape.W + x;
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
