// Which kernel runs a layer at which batch, and the weights in the forms that those kernels read.
#pragma once

#include <limits>
#include <optional>
#include <variant>

#include "escort/cpu/lookups.hpp"
#include "escort/cpu/quads.hpp"
#include "escort/cpu/schedule.hpp"
#include "escort/cpu/streams.hpp"

namespace escort::cpu {

inline constexpr int64_t kEveryBatch = std::numeric_limits<int64_t>::max();

/// The cycles of a kernel that cannot run a layer.
inline constexpr double kNever = std::numeric_limits<double>::infinity();

/// That a layer's weights may take, in all their forms.
inline int64_t most_bytes(const Shape& shape, const Csr& csr) {
  return 16 * csr.nnz() + 64 * (shape.M + 1);
}

/// The weights of a kernel that needs no batch to fill its lanes. They take the place of the CSR
/// matrix, so a plan that has them has no use for the kernels that read it: dot, stream and rows.
using Compact = std::variant<Lookups, Quads>;

struct Plan {
  int64_t small_batch = 0;           ///< Up to this batch,
  std::optional<Compact> compact;    ///< the kernel of these, or without them the dot kernel.
  std::optional<Schedule> schedule;  ///< Past it, tiles,
  std::optional<Streams> streams;    ///< or the stream kernel, or with neither the rows kernel.

  [[nodiscard]] int64_t bytes() const {
    const auto bytes_of = [](const auto& form) { return form.bytes(); };
    return (compact ? std::visit(bytes_of, *compact) : 0) + (schedule ? schedule->bytes() : 0) +
           (streams ? streams->bytes() : 0);
  }
};

}  // namespace escort::cpu
