#include "cpu/lookup_planner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace escort::cpu {
namespace {

/// A filter that covers the whole image has a channel for each of its weights, in the same order.
Shape flatten_fully_connected(Shape shape) {
  if (!is_fully_connected(shape)) return shape;
  shape.C = shape.input_size();
  shape.H = shape.W = shape.R = shape.S = 1;
  return shape;
}

}  // namespace

LookupPlanner::LookupPlanner(const Kernels& kernels, const Shape& shape, const Csr& csr)
    : kernels_(kernels), shape_(flatten_fully_connected(shape)), csr_(csr) {}

bool LookupPlanner::can_run() const {
  constexpr int64_t kMostPixels = 64;
  constexpr int64_t kMostTaps = 256;
  constexpr int64_t kMostInputFloats = 1 << 17;
  const int64_t pixels = shape_.E * shape_.F;
  const int64_t taps = shape_.R * shape_.S;
  return kernels_.lookup != nullptr && pixels <= kMostPixels && taps <= kMostTaps &&
         shape_.C <= kMaxLookupChannels &&
         std::min(pixels * taps, shape_.H * shape_.W) * shape_.C <= kMostInputFloats &&
         // Others would make a NaN of the padding, or may compare equal to an idle lane's zero.
         std::all_of(csr_.values.begin(), csr_.values.end(),
                     [](float value) { return std::isnormal(value); });
}

int64_t LookupPlanner::most_bytes() const { return 16 * csr_.nnz() + 64 * (shape_.M + 1); }

std::optional<Lookups> LookupPlanner::lookups(double most_steps) const {
  if (!can_run()) return std::nullopt;
  const double room =
      real(most_bytes()) / (5 * kernels_.lanes);  // A weight and a place for each lane.
  std::optional<Lookups> lookups =
      make_lookups(shape_, csr_, kernels_.lanes, static_cast<int64_t>(std::min(most_steps, room)));
  if (lookups && lookups->bytes() > most_bytes()) return std::nullopt;
  return lookups;
}

// The constants were fitted on the first Zen, whose shuffles are the slowest, and scaled to the
// cycles of the tiles' model. So other cores may do better than this, but hardly worse.
double LookupPlanner::cycles(const Meetings& meetings, double steps, int64_t batch) const {
  const int64_t images = std::min(batch, meetings.images);
  double runs = 0;
  for (int64_t tap = 0; tap < meetings.taps(); ++tap) {
    runs += real(ceil_div(images * meetings.count(tap), kLookupPixels)) / real(images);
  }
  const double lookups = steps * real(meetings.starts.back()) / real(meetings.taps());
  // Maps of one pixel move a vector at a time.
  const double copied = real(meetings.rows() * shape_.C) / (shape_.H * shape_.W == 1 ? 8 : 1);
  const double stored = real(shape_.output_size()) / (shape_.E * shape_.F == 1 ? 8 : 1);
  return real(batch) * (3.7 * lookups + 13 * runs * real(ceil_div(shape_.M, kernels_.lanes)) +
                        0.7 * copied + 1.8 * stored);
}

bool LookupPlanner::beats_tiles_at_any_batch(const Planner& others, const Plan& plan) const {
  return cycles(plan.lookups->meetings, plan.lookups->starts.back(), kLargeBatch) <
         kLargeBatch * others.cycles_per_image(plan.schedule->blocking, kLargeBatch);
}

void LookupPlanner::improve(const Planner& others, Plan& plan) const {
  if (!can_run()) return;
  const auto tile_cycles = [&](int64_t batch) {
    return real(batch) * others.cycles_per_image(plan.schedule->blocking, batch);
  };
  const auto plan_cycles = [&](int64_t batch) {
    if (batch <= plan.small_batch) return others.dot_cycles(batch);
    return plan.schedule ? tile_cycles(batch) : real(batch) * others.rows_cycles();
  };
  const Meetings meetings(shape_, kernels_.lanes);
  const double overhead = cycles(meetings, 0, 1);
  if (overhead >= plan_cycles(1)) return;
  const double most_steps =
      (plan_cycles(1) - overhead) / std::max(1e-3, cycles(meetings, 1, 1) - overhead);
  if (most_steps < real(csr_.nnz()) / kernels_.lanes) return;
  std::optional<Lookups> made = lookups(most_steps);
  if (!made) return;
  const auto lookup_cycles = [&](int64_t batch) {
    return cycles(meetings, made->starts.back(), batch);
  };

  // From main memory the smaller form is the faster, and the dot kernel's has 8 bytes a nonzero.
  constexpr int64_t kCachedBytes = 4 << 20;
  if (plan.small_batch > 0 && made->bytes() > std::max(kCachedBytes, 8 * csr_.nnz())) return;

  if (lookup_cycles(kLargeBatch) < plan_cycles(kLargeBatch)) {
    plan = {kEveryBatch, std::move(made), {}, {}};
  } else if (plan.schedule && made->bytes() + plan.bytes() <= most_bytes()) {
    int64_t batch = 1;
    while (lookup_cycles(batch + 1) < tile_cycles(batch + 1) && batch < kLargeBatch) ++batch;
    plan.small_batch = batch;
    plan.lookups = std::move(made);
  }
}

}  // namespace escort::cpu
