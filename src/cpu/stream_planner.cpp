#include "cpu/stream_planner.hpp"

#include <algorithm>

#include "escort/cpu/planes.hpp"

namespace escort::cpu {
namespace {

constexpr int64_t kMostPanelFloats = (512 << 10) / sizeof(float);

/// The hardware's prefetchers need long ranges, but a group's input should stay in L2 for all of
/// its filters.
int64_t range_pixels(const Shape& shape) {
  constexpr int64_t kCachedFloats = (400 << 10) / sizeof(float);
  const int64_t strips = shape.group_channels() * shape.S * std::min(shape.R, shape.stride_h);
  const int64_t least = streams_in_place(shape) ? 1024 : 512;
  return std::clamp<int64_t>(kCachedFloats / strips, least, 8192) / kStreamGrain * kStreamGrain;
}

// The constants were fitted with AVX2 on the first Zen, and scaled to the cycles of the tiles'
// model.

/// For an image's multiply-adds and stores, or for copying so many strips of it. Most of those
/// vectors come from L2, so a wider one costs more.
double vector_cycles(const Shape& shape, double cycles, int lanes) {
  return cycles * real(ceil_div(shape.E * shape.F, lanes)) * (lanes + 8) / 16;
}

double filter_cycles(const Shape& shape, const Csr& csr, int lanes) {
  // Without a panel, many channels' ranges may outgrow L2.
  const bool spills =
      shape.group_channels() * std::min(shape.F, range_pixels(shape)) > kMostPanelFloats;
  return vector_cycles(shape, (spills ? 2.5 : 1.65) * real(csr.nnz()) + 2.7 * real(shape.M), lanes);
}

double cycles_per_image(const Shape& shape, const Csr& csr, const Streams& streams, int lanes) {
  const double strips = real(static_cast<int64_t>(streams.strips.size()));
  const bool gathers = shape.stride_w > 2 || shape.F < lanes + shape.stride_w - 1;
  const bool rows_join = shape.stride_h == 1 && shape.stride_w == 1 && shape.F == shape.W;
  const double copy = gathers && !rows_join ? (shape.F < kNarrowLanes || lanes == 1 ? 2.7 : 1.3) *
                                                  real(shape.E * shape.F)
                                            : vector_cycles(shape, 3 * real(shape.stride_w), lanes);
  const double ranges = real(ceil_div(shape.E, streams.rows) * ceil_div(shape.F, streams.columns));
  return filter_cycles(shape, csr, lanes) + strips * (copy + real(shape.E)) +
         ranges * (12 * real(shape.M) + 50 * strips + 100 * real(shape.groups));
}

}  // namespace

std::optional<Streams> plan_streams(const Shape& shape, const Csr& csr) {
  if (!streams_in_place(shape) && shape.columns() > kMostPanelFloats) {
    return std::nullopt;
  }
  std::optional<Streams> streams = make_streams(shape, csr, range_pixels(shape), kMostPanelFloats);
  // The CSR matrix takes the other 8 bytes.
  if (streams && streams->bytes() > 8 * csr.nnz() + 60 * shape.M) return std::nullopt;
  return streams;
}

std::optional<Streams> plan_streams_to_beat(const Shape& shape, const Csr& csr, int lanes,
                                            double cycles) {
  if (!fills_streams(shape) || filter_cycles(shape, csr, lanes) >= cycles) return std::nullopt;
  std::optional<Streams> streams = plan_streams(shape, csr);
  if (streams && cycles_per_image(shape, csr, *streams, lanes) >= cycles) return std::nullopt;
  return streams;
}

}  // namespace escort::cpu
