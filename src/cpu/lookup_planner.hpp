// Decides which layers the lookup kernel can run, and models its cycles.
#pragma once

#include <optional>

#include "cpu/kernels.hpp"
#include "cpu/plan.hpp"

namespace escort::cpu {

class LookupPlanner {
 public:
  /// Borrows all three.
  LookupPlanner(const Kernels& kernels, const Shape& shape, const Csr& csr);

  /// Nothing if the kernel cannot run the layer, if they would pass the limit on memory, or if one
  /// image would take more than so many of Planner's cycles.
  [[nodiscard]] std::optional<Lookups> lookups(double most_cycles = kNever) const;

  /// For the whole batch.
  [[nodiscard]] double cycles(const Lookups& lookups, int64_t batch) const {
    return cycles(lookups.meetings, lookups.starts.back(), batch);
  }

 private:
  [[nodiscard]] bool can_run() const;
  [[nodiscard]] double cycles(const Meetings& meetings, double steps, int64_t batch) const;

  const Kernels& kernels_;
  Shape shape_;
  const Csr& csr_;
};

}  // namespace escort::cpu
