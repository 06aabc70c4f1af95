// Decides at which batches the lookup kernel runs a layer, from a model of its cycles.
#pragma once

#include <optional>

#include "cpu/plan.hpp"
#include "cpu/planner.hpp"

namespace escort::cpu {

class LookupPlanner {
 public:
  /// Borrows all three.
  LookupPlanner(const Kernels& kernels, const Shape& shape, const Csr& csr);

  /// Nothing if the kernel cannot run the layer, or if they would pass the limit on memory or so
  /// many steps.
  [[nodiscard]] std::optional<Lookups> lookups(double most_steps = kMaxNonzeros) const;

  /// Whether a plan with lookups keeps to that limit.
  [[nodiscard]] bool fits(const Plan& plan) const { return plan.bytes() <= most_bytes(); }

  /// For a plan that has both.
  [[nodiscard]] bool beats_tiles_at_any_batch(const Planner& others, const Plan& plan) const;

  /// Hands the lookup kernel the batches at which it should beat the plan's kernels.
  void improve(const Planner& others, Plan& plan) const;

 private:
  [[nodiscard]] bool can_run() const;
  [[nodiscard]] int64_t most_bytes() const;
  [[nodiscard]] double cycles(const Meetings& meetings, double steps, int64_t batch) const;

  const Kernels& kernels_;
  Shape shape_;
  const Csr& csr_;
};

}  // namespace escort::cpu
