// Times a layer's candidate kernels, and keeps the fastest.
#include <algorithm>
#include <chrono>
#include <limits>
#include <utility>

#include "cpu/lookup_planner.hpp"
#include "cpu/planner.hpp"
#include "cpu/stream_planner.hpp"
#include "cpu/weights.hpp"

namespace escort::cpu {

void CpuWeights::tune(int64_t batch, Team& team) {
  constexpr int kRounds = 5;
  // Past this size, time only grows with the batch.
  constexpr int64_t kEnoughFloats = int64_t{1} << 24;
  const Shape& shape = layer_.shape;
  const int64_t images =
      std::clamp<int64_t>(kEnoughFloats / (shape.input_size() + shape.output_size()), 1, batch);
  const std::vector<float> input(images * shape.input_size(), 1.0F);
  std::vector<float> output(images * shape.output_size());
  const Forward call{images, input.data(), {}, output.data()};
  Csr csr = matrix();
  Plan best = plan_;
  const auto seconds = [&](const Plan& plan) {
    const auto start = std::chrono::steady_clock::now();
    run(plan, csr, call, team);
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  };
  // The two take turns, so that both meet the same noise. A far slower one drops out early.
  const auto challenge = [&](Plan plan) {
    double holder = std::numeric_limits<double>::infinity();
    double challenger = holder;
    for (int round = 0; round < kRounds && (round < 2 || challenger < 1.5 * holder); ++round) {
      holder = std::min(holder, seconds(best));
      challenger = std::min(challenger, seconds(plan));
    }
    if (challenger < holder) best = std::move(plan);
  };

  const Planner planner(kernels_, shape, csr);
  const LookupPlanner lookup_planner(kernels_, shape, csr);
  const auto challenge_with = [&](const std::optional<Blocking>& blocking) {
    auto schedule = blocking ? planner.schedule(*blocking) : std::nullopt;
    if (!schedule) return false;
    // Smaller batches keep their kernel, if there is room for it.
    Plan plan{std::min(best.small_batch, images - 1), best.lookups, std::move(schedule), {}};
    if (plan.lookups && (plan.small_batch == 0 || !lookup_planner.fits(plan))) {
      plan.lookups.reset();
      if (!is_fully_connected(shape)) plan.small_batch = 0;
      plan.small_batch = std::min(plan.small_batch, planner.dot_batch());
    }
    challenge(std::move(plan));
    return true;
  };
  size_t timed = 0;
  for (const Blocking& blocking : planner.shortlist(images)) {
    if (challenge_with(blocking) && ++timed == kTileShapes) break;
  }
  if (best.schedule) {
    const Blocking blocking = best.schedule->blocking;
    for (const double factor : {0.7, 1.5, 3.0}) challenge_with(planner.rescale(blocking, factor));
  }
  if (is_fully_connected(shape)) {
    if (best.small_batch < images || best.lookups) {
      challenge({best.schedule ? images : kEveryBatch, {}, best.schedule, {}});
    }
  } else if (csr.nnz() < 16 * shape.C) {  // With more, copying a channel to the panel always pays.
    challenge({});
  }
  if (!best.streams && fills_streams(shape)) {
    if (auto streams = plan_streams(shape, csr)) challenge({0, {}, {}, std::move(streams)});
  }
  if (best.small_batch < images || !best.lookups) {
    Plan plan{images, lookup_planner.lookups(), best.schedule, {}};
    // Without room for both, tiles go only if large batches will not miss them.
    if (plan.lookups && plan.schedule && !lookup_planner.fits(plan) &&
        (images >= kLargeBatch || lookup_planner.beats_tiles_at_any_batch(planner, plan))) {
      plan.schedule.reset();
    }
    if (!plan.schedule) plan.small_batch = kEveryBatch;
    if (plan.lookups && lookup_planner.fits(plan)) challenge(std::move(plan));
  }
  adopt(std::move(best), std::move(csr));
}

}  // namespace escort::cpu
