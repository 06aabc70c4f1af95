// Decides how the quad kernel cuts a layer, and models its cycles.
#pragma once

#include <optional>

#include "cpu/kernels.hpp"
#include "cpu/plan.hpp"

namespace escort::cpu {

/// Nothing if the kernel cannot run the layer, if they would pass the limit on memory, or if an
/// image would take so many of Planner's cycles or more.
std::optional<Quads> plan_quads(const Kernels& kernels, const Shape& shape, const Csr& csr,
                                double most_cycles = kNever);

double cycles_per_image(const Quads& quads);

}  // namespace escort::cpu
