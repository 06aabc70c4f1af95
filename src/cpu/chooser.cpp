#include "cpu/chooser.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "cpu/quad_planner.hpp"
#include "cpu/stream_planner.hpp"

namespace escort::cpu {

Chooser::Chooser(const Kernels& kernels, const Shape& shape, const Csr& csr)
    : kernels_(kernels),
      shape_(shape),
      csr_(csr),
      tiles_(kernels, shape, csr),
      lookups_(kernels, shape, csr) {}

double Chooser::cycles(const Compact& form, int64_t batch) const {
  if (const auto* quads = std::get_if<Quads>(&form)) return real(batch) * cycles_per_image(*quads);
  return lookups_.cycles(std::get<Lookups>(form), batch);
}

double Chooser::cycles(const Plan& plan, int64_t batch) const {
  if (batch <= plan.small_batch) {
    return plan.compact ? cycles(*plan.compact, batch) : tiles_.dot_cycles(batch);
  }
  if (!plan.schedule) return real(batch) * tiles_.rows_cycles();
  constexpr double kPlacing = 800;  // Of a call's first tiles.
  // No sweep fetches rows that lie apart, so tiles wait longer for them than long ranges do.
  const double waits = shape_.R < shape_.stride_h && shape_.E * shape_.F > kMaxPlanePixels
                           ? 3 * real(shape_.C * shape_.E * shape_.F) / kernels_.lanes
                           : 0;
  return kPlacing + real(batch) * (tiles_.cycles_per_image(plan.schedule->blocking, batch) + waits);
}

bool Chooser::wins_at_any_batch(const Compact& form, const Plan& plan) const {
  return cycles(form, kLargeBatch) < cycles(plan, kLargeBatch);
}

void Chooser::offer(Compact form, Plan& plan) const {
  if (wins_at_any_batch(form, plan)) {
    plan = {kEveryBatch, std::move(form), {}, {}};
    return;
  }
  if (!plan.schedule) return;
  Plan both{1, std::move(form), plan.schedule, {}};
  if (!fits(both)) return;
  while (both.small_batch < kLargeBatch &&
         cycles(*both.compact, both.small_batch + 1) < cycles(both, both.small_batch + 1)) {
    ++both.small_batch;
  }
  plan = std::move(both);
}

Plan Chooser::choose() const {
  Plan plan;
  for (const Blocking& blocking : tiles_.shortlist(0)) {
    if (tiles_.prefers_rows(blocking)) break;
    plan.schedule = tiles_.schedule(blocking);
    if (plan.schedule) break;
  }
  if (is_fully_connected(shape_))
    plan.small_batch = plan.schedule ? tiles_.dot_batch() : kEveryBatch;

  if (auto quads = plan_quads(kernels_, shape_, csr_, cycles(plan, 1))) {
    offer(std::move(*quads), plan);
  }
  // From main memory the smaller form is the faster, and the others have at most 8 bytes a nonzero.
  constexpr int64_t kCachedBytes = 4 << 20;
  auto lookups = lookups_.lookups(cycles(plan, 1));
  if (lookups &&
      (plan.small_batch == 0 || lookups->bytes() <= std::max(kCachedBytes, 8 * csr_.nnz()))) {
    offer(std::move(*lookups), plan);
  }

  const double usual = std::sqrt(cycles(plan, 1) * cycles(plan, kLargeBatch) / kLargeBatch);
  if (auto streams = plan_streams_to_beat(shape_, csr_, kernels_.lanes, usual)) {
    return {0, {}, {}, std::move(streams)};
  }
  return plan;
}

}  // namespace escort::cpu
