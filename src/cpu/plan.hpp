// Which kernel runs a layer at which batch, and the weights in the forms that those kernels read.
#pragma once

#include <limits>
#include <optional>

#include "escort/cpu/lookups.hpp"
#include "escort/cpu/schedule.hpp"
#include "escort/cpu/streams.hpp"

namespace escort::cpu {

inline constexpr int64_t kEveryBatch = std::numeric_limits<int64_t>::max();

/// Lookups take the place of the CSR matrix, so a plan that has them has no use for the kernels
/// that read it: dot, stream and rows.
struct Plan {
  int64_t small_batch = 0;           ///< Up to this batch,
  std::optional<Lookups> lookups;    ///< the lookup kernel, or without these the dot kernel.
  std::optional<Schedule> schedule;  ///< Past it, tiles,
  std::optional<Streams> streams;    ///< or the stream kernel, or with neither the rows kernel.

  [[nodiscard]] int64_t bytes() const {
    return (lookups ? lookups->bytes() : 0) + (schedule ? schedule->bytes() : 0) +
           (streams ? streams->bytes() : 0);
  }
};

}  // namespace escort::cpu
