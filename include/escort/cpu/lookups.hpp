// Weights stretched for the lookup kernel, which has a filter in each lane.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "escort/cpu/rows.hpp"
#include "escort/cpu/tiling.hpp"
#include "escort/csr.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// The most channels, since a window's start has 16 bits.
inline constexpr int64_t kMaxLookupChannels = 0x10000;

/// The most pixels of output that share the loads of a step.
inline constexpr int kLookupPixels = 4;

/// A tap's input pixel and the output pixel that it adds to, in floats of scratch memory.
struct Meeting {
  int32_t input, sums;
};

/// Where each tap meets the input. Products with the padding have no meeting.
///
/// The kernel copies each input pixel that is met to a row of `pitch` floats, channel after
/// channel. A vector of sums for each output pixel follows those rows.
struct Meetings {
  /// The layer must be small: its scratch memory is counted in 32 bits.
  Meetings(const Shape& shape, int lanes)
      : images(ceil_div(kLookupPixels, shape.E * shape.F)),
        pitch(round_up(shape.C, lanes) + lanes) {
    std::vector<std::pair<int64_t, int64_t>> found;  // The input's pixel and the output's.
    starts.reserve(shape.R * shape.S + 1);
    starts.push_back(0);
    for (int64_t tap = 0; tap < shape.R * shape.S; ++tap) {
      for (int64_t pixel = 0; pixel < shape.E * shape.F; ++pixel) {
        const int64_t input = input_pixel(shape, tap, pixel);
        if (input == kPadding) continue;
        found.emplace_back(input, pixel);
        pixels.push_back(input);
      }
      starts.push_back(static_cast<int32_t>(found.size()));
    }
    std::sort(pixels.begin(), pixels.end());
    pixels.erase(std::unique(pixels.begin(), pixels.end()), pixels.end());
    pixels.shrink_to_fit();

    list.reserve(images * found.size());
    for (size_t tap = 0; tap + 1 < starts.size(); ++tap) {
      for (int64_t n = 0; n < images; ++n) {
        for (int32_t i = starts[tap]; i < starts[tap + 1]; ++i) {
          const int64_t row =
              std::lower_bound(pixels.begin(), pixels.end(), found[i].first) - pixels.begin();
          list.push_back({static_cast<int32_t>((n * rows() + row) * pitch),
                          static_cast<int32_t>((n * shape.E * shape.F + found[i].second) * lanes)});
        }
      }
    }
  }

  [[nodiscard]] int64_t taps() const { return static_cast<int64_t>(starts.size()) - 1; }
  /// Of one image.
  [[nodiscard]] int64_t rows() const { return static_cast<int64_t>(pixels.size()); }
  [[nodiscard]] int64_t count(int64_t tap) const { return starts[tap + 1] - starts[tap]; }
  /// A tap's meetings, image after image.
  [[nodiscard]] const Meeting* of(int64_t tap) const { return list.data() + images * starts[tap]; }
  [[nodiscard]] int64_t input_floats() const { return images * rows() * pitch; }

  int64_t images;  ///< That the kernel takes at once.
  int64_t pitch;   ///< With room for a window that starts at the last channel.
  std::vector<int64_t> pixels;
  std::vector<int32_t> starts;
  std::vector<Meeting> list;
};

/// A bundle is as many consecutive filters as there are lanes. Its nonzeros of one tap run in
/// steps. A step loads a window of consecutive channels, in which each lane looks up the one that
/// its next nonzero needs. A lane whose next nonzero lies past the window sits out, with a value of
/// zero.
struct Lookups {
  struct alignas(kMaxLanes * sizeof(float)) Line {
    std::array<float, kMaxLanes> floats;
  };

  Shape shape;
  int lanes;
  Meetings meetings;
  std::vector<int32_t> starts;    ///< The first step of each bundle's each tap, and the end.
  std::vector<uint16_t> windows;  ///< Each step's first channel.
  std::vector<uint8_t> places;    ///< Each lane's place in the window,
  std::vector<Line> lines;        ///< and its weight.

  [[nodiscard]] int64_t bundles() const { return ceil_div(shape.M, lanes); }
  [[nodiscard]] const float* values() const { return reinterpret_cast<const float*>(lines.data()); }
  [[nodiscard]] int64_t scratch_bytes() const {
    return (meetings.input_floats() + meetings.images * shape.E * shape.F * lanes) *
           int64_t{sizeof(float)};
  }
  [[nodiscard]] int64_t bytes() const {
    return capacity_bytes(meetings.pixels, meetings.starts, meetings.list, starts, windows, places,
                          lines);
  }
};

namespace detail {

/// The nonzeros that a lane has yet to take, as channel and value, the next one last.
using Queue = std::vector<std::pair<int32_t, float>>;

/// Empties `lanes` queues. Each window starts at the lowest channel that any of them still needs.
inline void add_steps(Queue* queues, Lookups& out) {
  while (true) {
    int64_t window = kMaxLookupChannels;
    for (int lane = 0; lane < out.lanes; ++lane) {
      if (!queues[lane].empty()) window = std::min<int64_t>(window, queues[lane].back().first);
    }
    if (window == kMaxLookupChannels) break;
    out.windows.push_back(static_cast<uint16_t>(window));
    size_t slot = out.places.size();
    out.places.resize(slot + out.lanes);
    if (slot % kMaxLanes == 0) out.lines.emplace_back();
    for (Queue* queue = queues; queue != queues + out.lanes; ++queue, ++slot) {
      if (queue->empty() || queue->back().first >= window + out.lanes) continue;
      out.places[slot] = static_cast<uint8_t>(queue->back().first - window);
      out.lines.back().floats[slot % kMaxLanes] = queue->back().second;
      queue->pop_back();
    }
  }
  out.starts.push_back(static_cast<int32_t>(out.windows.size()));
}

}  // namespace detail

/// Stretches a checked matrix of at most kMaxLookupChannels. `lanes` divides kMaxLanes.
/// Gives up once it has passed `most_steps`.
inline std::optional<Lookups> make_lookups(const Shape& shape, const Csr& csr, int lanes,
                                           int64_t most_steps) {
  Lookups out{shape, lanes, {shape, lanes}, {0}, {}, {}, {}};
  const auto taps = static_cast<int32_t>(shape.R * shape.S);
  std::vector<detail::Queue> queues(int64_t{taps} * lanes);
  for (int64_t first = 0; first < shape.M; first += lanes) {
    for (int64_t m = first; m < std::min(first + lanes, shape.M); ++m) {
      const auto group_start = static_cast<int32_t>(shape.first_channel(m));
      for (int64_t j = csr.rowptr[m + 1] - 1; j >= csr.rowptr[m]; --j) {
        queues[int64_t{csr.colidx[j] % taps} * lanes + m - first].emplace_back(
            group_start + csr.colidx[j] / taps, csr.values[j]);
      }
    }
    for (int64_t tap = 0; tap < taps; ++tap) detail::add_steps(&queues[tap * lanes], out);
    if (out.starts.back() > most_steps) return std::nullopt;
  }
  shrink(out.starts, out.windows, out.places, out.lines);
  return out;
}

/// The matrix that they were made from.
inline Csr recover_csr(const Lookups& lookups) {
  const int64_t taps = lookups.meetings.taps();
  Entries row;
  return join_rows(lookups.shape.M, [&](int64_t m) -> Entries& {
    const int32_t* const starts = &lookups.starts[m / lookups.lanes * taps];
    const int64_t lane = m % lookups.lanes;
    const int64_t group_start = lookups.shape.first_channel(m);
    row.clear();
    for (int64_t tap = 0; tap < taps; ++tap) {
      for (int64_t step = starts[tap]; step < starts[tap + 1]; ++step) {
        const int64_t slot = step * lookups.lanes + lane;
        const int64_t channel = lookups.windows[step] + lookups.places[slot] - group_start;
        const float value = lookups.values()[slot];
        if (value != 0) row.emplace_back(static_cast<int32_t>(channel * taps + tap), value);
      }
    }
    return row;
  });
}

}  // namespace escort::cpu
