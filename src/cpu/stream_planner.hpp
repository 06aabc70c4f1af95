// Decides which layers the stream kernel runs, and how long their ranges are.
#pragma once

#include <optional>

#include "escort/cpu/streams.hpp"

namespace escort::cpu {

/// A smaller map leaves lanes empty, which other kernels fill with images or filters.
constexpr bool fills_streams(const Shape& shape) { return shape.E * shape.F >= kMaxLanes; }

/// Nothing if their panel or their tables would take too much memory.
std::optional<Streams> plan_streams(const Shape& shape, const Csr& csr);

/// The same, but only where an image should take fewer than so many of Planner's cycles.
std::optional<Streams> plan_streams_to_beat(const Shape& shape, const Csr& csr, int lanes,
                                            double cycles);

}  // namespace escort::cpu
