// The order in which the window kernel takes the nonzeros. Plain C++.
//
// A warp takes its crew's nonzeros channel by channel. The packed form holds only that order, at
// two bytes a nonzero: the values stay where pack_nonzeros() put them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "escort/cuda/window/crews.hpp"

namespace escort::cuda::window {

/// Where a crew's members and steps begin. Its members end where the next crew's begin.
struct alignas(8) Crew {
  uint32_t first_member, first_step;
};

/// A filter, and where its row begins among the nonzeros.
struct alignas(8) Member {
  int32_t filter, begin;
};

/// A nonzero. From the lowest bit: its filter's seat in the crew, whether it is the crew's first in
/// its channel, and its place in its row.
using Step = uint16_t;
inline constexpr int kMostSeats = 16;
inline constexpr int kOpensChannel = kMostSeats;
inline constexpr int kPlaceUnit = 2 * kOpensChannel;
/// Follows a crew's last nonzero.
inline constexpr Step kLastStep = 0x10000 - kPlaceUnit;
inline constexpr int kLongestRow = kLastStep / kPlaceUnit;
/// A warp fetches up to this many steps past its last.
inline constexpr int kSpareSteps = 3 * kWarpSize;

/// The weights in device memory.
struct Weights {
  const Nonzero* nonzeros;  ///< From pack_nonzeros().
  int64_t nnz;
  const uint32_t* packed;  ///< From pack(), with the tile's seats.
};

/// Where the packed form's members and steps begin, in words. The crews come first.
struct Parts {
  constexpr Parts(const Shape& shape, int seats)
      : members(2 * (shape.groups * filter_blocks(shape, seats) * kWarps + 1)),
        steps(members + 2 * shape.M) {}

  int64_t members, steps;
};

/// Packs a checked matrix for a tile's seats; it runs best if `chunk` is the tile's longest. Gives
/// nothing if a row has more than kLongestRow nonzeros.
inline std::vector<uint32_t> pack(const Shape& shape, const Csr& csr, int seats, int chunk) {
  for (int64_t m = 0; m < shape.M; ++m) {
    if (csr.rowptr[m + 1] - csr.rowptr[m] > kLongestRow) return {};
  }
  std::vector<Crew> crews{{0, 0}};
  std::vector<Member> members;
  std::vector<Step> steps;
  for (const std::vector<int32_t>& filters : form_crews(shape, csr, seats, chunk)) {
    std::vector<std::pair<int64_t, Step>> order;
    for (size_t seat = 0; seat < filters.size(); ++seat) {
      const int32_t begin = csr.rowptr[filters[seat]];
      members.push_back({filters[seat], begin});
      for (int32_t j = begin; j < csr.rowptr[filters[seat] + 1]; ++j) {
        order.emplace_back(shape.tap(csr.colidx[j]).c, (j - begin) * kPlaceUnit + seat);
      }
    }
    std::stable_sort(order.begin(), order.end(),
                     [](const auto& a, const auto& b) { return a.first < b.first; });
    int64_t open = -1;
    for (const auto& [channel, step] : order) {
      steps.push_back(std::exchange(open, channel) == channel ? step : step + kOpensChannel);
    }
    steps.push_back(kLastStep);
    crews.push_back({static_cast<uint32_t>(members.size()), static_cast<uint32_t>(steps.size())});
  }
  steps.resize(steps.size() + kSpareSteps, kLastStep);

  const Parts parts(shape, seats);
  std::vector<uint32_t> words(parts.steps + (steps.size() + 1) / 2);
  std::memcpy(words.data(), crews.data(), crews.size() * sizeof(Crew));
  std::memcpy(words.data() + parts.members, members.data(), members.size() * sizeof(Member));
  std::memcpy(words.data() + parts.steps, steps.data(), steps.size() * sizeof(Step));
  return words;
}

}  // namespace escort::cuda::window
