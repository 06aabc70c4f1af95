// Weighs the kernels' models against each other, to plan a layer without timing it.
#pragma once

#include "cpu/lookup_planner.hpp"
#include "cpu/plan.hpp"
#include "cpu/planner.hpp"

namespace escort::cpu {

class Chooser {
 public:
  /// Borrows all three.
  Chooser(const Kernels& kernels, const Shape& shape, const Csr& csr);

  /// For a batch that is not known.
  [[nodiscard]] Plan choose() const;

  /// Whether a plan with a compact form keeps to the limit on memory.
  [[nodiscard]] bool fits(const Plan& plan) const {
    return plan.bytes() <= most_bytes(shape_, csr_);
  }

  /// Whether the form should beat what the plan runs at a batch that fills every tile.
  [[nodiscard]] bool wins_at_any_batch(const Compact& form, const Plan& plan) const;

  [[nodiscard]] const Planner& tiles() const { return tiles_; }
  [[nodiscard]] const LookupPlanner& lookups() const { return lookups_; }

 private:
  /// For the whole batch.
  [[nodiscard]] double cycles(const Compact& form, int64_t batch) const;
  /// The same, for a plan without streams.
  [[nodiscard]] double cycles(const Plan& plan, int64_t batch) const;
  /// Hands the form the batches at which it should win, if there is room for it.
  void offer(Compact form, Plan& plan) const;

  const Kernels& kernels_;
  const Shape& shape_;
  const Csr& csr_;
  Planner tiles_;
  LookupPlanner lookups_;
};

}  // namespace escort::cpu
