// Which filters each warp of the window kernel sums: its crew. Plain C++.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "escort/cuda/packing.hpp"
#include "escort/cuda/problem.hpp"

namespace escort::cuda::window {

inline constexpr int kWarps = 8;
inline constexpr int kThreads = kWarps * kWarpSize;

/// The blocks that share a group's filters, in crews of up to `seats`.
constexpr int64_t filter_blocks(const Shape& shape, int seats) {
  return ceil_div(shape.group_filters(), int64_t{kWarps} * seats);
}

namespace internal {

/// Swaps filters among one block's crews, so that each has about as many nonzeros in every chunk:
/// at a barrier, all wait for the busiest.
class Leveller {
 public:
  Leveller(const Shape& shape, const Csr& csr, int64_t chunk, std::vector<int32_t>* crews) {
    // Long layers are levelled more coarsely, which bounds the time that this takes.
    constexpr int64_t kMostBins = 64;
    const int64_t width = chunk * ceil_div(shape.group_channels(), chunk * kMostBins);
    const Load none(ceil_div(shape.group_channels(), width));
    totals_.assign(kWarps, none);
    for (int crew = 0; crew < kWarps; ++crew) {
      for (int32_t& filter : crews[crew]) {
        Seat& seat = seats_.emplace_back(Seat{&filter, crew, none});
        for (int32_t j = csr.rowptr[filter]; j < csr.rowptr[filter + 1]; ++j) {
          const int64_t bin = csr.colidx[j] / (width * shape.R * shape.S);
          ++seat.load[bin];
          ++totals_[crew][bin];
        }
      }
    }
  }

  /// Tries every pair of seats, and says whether it swapped any.
  bool improve() {
    bool swapped = false;
    for (size_t a = 0; a < seats_.size(); ++a) {
      for (size_t b = 0; b < a; ++b) swapped |= swap_if_better(seats_[a], seats_[b]);
    }
    return swapped;
  }

 private:
  using Load = std::vector<int64_t>;
  struct Seat {
    int32_t* filter;
    int crew;
    Load load;
  };

  /// Better is a smaller sum of the totals' squares.
  bool swap_if_better(Seat& a, Seat& b) {
    Load& total_a = totals_[a.crew];
    Load& total_b = totals_[b.crew];
    int64_t change = 0;
    for (size_t bin = 0; bin < a.load.size(); ++bin) {
      const int64_t moved = b.load[bin] - a.load[bin];
      change += moved * (total_a[bin] - total_b[bin] + moved);
    }
    if (change >= 0) return false;
    for (size_t bin = 0; bin < a.load.size(); ++bin) {
      total_a[bin] += b.load[bin] - a.load[bin];
      total_b[bin] -= b.load[bin] - a.load[bin];
    }
    std::swap(*a.filter, *b.filter);
    std::swap(a.load, b.load);
    return true;
  }

  std::vector<Seat> seats_;
  std::vector<Load> totals_;
};

}  // namespace internal

/// The filters of each crew of each block of each group. A chunk is the channels from one barrier
/// to the next.
inline std::vector<std::vector<int32_t>> form_crews(const Shape& shape, const Csr& csr, int seats,
                                                    int chunk) {
  const int64_t blocks = filter_blocks(shape, seats);
  const int64_t count = blocks * kWarps;
  const std::vector<Row> rows = pack_rows(shape, csr);
  std::vector<std::vector<int32_t>> crews(shape.groups * count);
  // Blocks take a group's rows in turn, longest first, and a block's crews back and forth.
  for (int64_t m = 0; m < shape.M; ++m) {
    const int64_t rank = m % shape.group_filters();
    const int64_t turn = rank / blocks % (2 * kWarps);
    const int64_t crew = rank % blocks * kWarps + std::min(turn, 2 * kWarps - 1 - turn);
    crews[m / shape.group_filters() * count + crew].push_back(rows[m].filter);
  }
  constexpr int kMostRounds = 4;
  for (size_t first = 0; first < crews.size(); first += kWarps) {
    internal::Leveller leveller(shape, csr, chunk, &crews[first]);
    for (int round = 0; round < kMostRounds && leveller.improve();) ++round;
  }
  return crews;
}

}  // namespace escort::cuda::window
