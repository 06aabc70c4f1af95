#include "cpu/lookup_planner.hpp"

#include <algorithm>
#include <cmath>

#include "cpu/planner.hpp"

namespace escort::cpu {
namespace {

/// A filter that covers the whole image has a channel for each of its weights, in the same order.
Shape flatten_fully_connected(Shape shape) {
  if (!is_fully_connected(shape)) return shape;
  shape.C = shape.input_size();
  shape.H = shape.W = shape.R = shape.S = 1;
  return shape;
}

/// The first two Zens shuffle across a whole vector in several steps. The figure for other cores,
/// which take one or two, is an estimate.
double step_cycles() {
#if defined(__x86_64__) || defined(__i386__)
  if (__builtin_cpu_is("amdfam17h")) return 3.9;
#endif
  return 2;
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

std::optional<Lookups> LookupPlanner::lookups(double most_cycles) const {
  if (!can_run()) return std::nullopt;
  const Meetings meetings(shape_, kernels_.lanes);
  const double overhead = cycles(meetings, 0, 1);
  const double time = (most_cycles - overhead) / std::max(1e-3, cycles(meetings, 1, 1) - overhead);
  // A weight and a place for each lane.
  const double room = real(most_bytes(shape_, csr_)) / (5 * kernels_.lanes);
  const double steps = std::min(time, room);
  if (steps < real(csr_.nnz()) / kernels_.lanes) return std::nullopt;
  std::optional<Lookups> lookups =
      make_lookups(shape_, csr_, kernels_.lanes, static_cast<int64_t>(steps));
  if (lookups && lookups->bytes() > most_bytes(shape_, csr_)) return std::nullopt;
  return lookups;
}

// The constants were fitted on the first Zen, and scaled to the cycles of the tiles' model.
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
  return 400 + real(batch) *
                   (step_cycles() * lookups + 13 * runs * real(ceil_div(shape_.M, kernels_.lanes)) +
                    0.7 * copied + 1.8 * stored);
}

}  // namespace escort::cpu
