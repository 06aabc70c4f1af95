// The lookup kernel: a filter in each lane, for batches with too few pixels to fill the lanes.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_LOOKUP_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_LOOKUP_INL_HPP_
#undef ESCORT_CPU_LOOKUP_INL_HPP_
#else
#define ESCORT_CPU_LOOKUP_INL_HPP_
#endif

#include <algorithm>

#include "escort/cpu/store-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

// With fewer than AVX2's lanes, a step would hold too few nonzeros.
#if ESCORT_CPU_MASKED_MOVES

/// Copies the pixels of an image that are met to their rows.
inline void gather_rows(const Lookups& lookups, const float* HWY_RESTRICT image,
                        float* HWY_RESTRICT rows) {
  const Meetings& meetings = lookups.meetings;
  const int64_t channels = lookups.shape.C;
  const int64_t plane = lookups.shape.H * lookups.shape.W;
  for (const int64_t pixel : meetings.pixels) {
    if (plane == 1) {
      std::copy_n(image, channels, rows);
    } else {
      const float* from = image + pixel;
      _Pragma("GCC unroll 4") for (int64_t c = 0; c < channels; ++c, from += plane) rows[c] = *from;
    }
    rows += meetings.pitch;
  }
}

/// Adds steps [step, end) to the sums of so many meetings.
template <int Pixels>
HWY_INLINE void add_steps(const Lookups& lookups, int64_t step, int64_t end,
                          const Meeting* meetings, const float* rows, float* sums) {
  constexpr int kChains = Pixels <= 2 ? 2 : 1;  // Enough to hide a multiply-add's latency.
  const uint16_t* const windows = lookups.windows.data();
  const uint8_t* const places = lookups.places.data();
  const float* const values = lookups.values();
  std::array<const float*, Pixels> inputs{};
  Vector totals[kChains][Pixels];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
  ESCORT_UNROLL for (int i = 0; i < Pixels; ++i) {
    inputs[i] = rows + meetings[i].input;
    ESCORT_UNROLL for (int chain = 0; chain < kChains; ++chain) totals[chain][i] =
        hn::Zero(kFloats);
  }
  const auto add = [&](int chain, int64_t at) HWY_ATTR {
    const auto bytes = hn::LoadU(hn::Rebind<uint8_t, Floats>(), places + at * kLanes);
    const auto indices = hn::IndicesFromVec(kFloats, hn::PromoteTo(kInts, bytes));
    const Vector weights = hn::Load(kFloats, values + at * kLanes);
    const auto idle = hn::Eq(weights, hn::Zero(kFloats));  // Such a lane must not meet a NaN.
    ESCORT_UNROLL for (int i = 0; i < Pixels; ++i) {
      const Vector found =
          hn::TableLookupLanes(hn::LoadU(kFloats, inputs[i] + windows[at]), indices);
      totals[chain][i] = hn::MulAdd(weights, hn::IfThenZeroElse(idle, found), totals[chain][i]);
    }
  };
  for (; step + kChains <= end; step += kChains) {
    ESCORT_UNROLL for (int chain = 0; chain < kChains; ++chain) add(chain, step + chain);
  }
  if (kChains > 1 && step != end) add(0, step);
  ESCORT_UNROLL for (int i = 0; i < Pixels; ++i) {
    Vector total = hn::Load(kFloats, sums + meetings[i].sums);
    ESCORT_UNROLL for (int chain = 0; chain < kChains; ++chain) {
      total = hn::Add(total, totals[chain][i]);
    }
    hn::Store(total, kFloats, sums + meetings[i].sums);
  }
}

/// Finishes a bundle's sums for one image, and writes them out.
HWY_INLINE void store_bundle(const LookupParams& params, int64_t image, int64_t first_filter,
                             float* sums) {
  const Shape& shape = params.lookups->shape;
  const Epilogue& epilogue = params.epilogue;
  const int64_t plane = shape.E * shape.F;
  const int filters = static_cast<int>(std::min<int64_t>(kLanes, shape.M - first_filter));
  const int64_t first = (image * shape.M + first_filter) * plane;
  const LaneSet lanes(lane_bits(0, filters));
  Vector bias = hn::Zero(kFloats);
  if (epilogue.bias != nullptr) {
    const float* const from = epilogue.bias + first_filter;
    bias = filters == kLanes ? hn::LoadU(kFloats, from) : lanes.load(from);
  }
  for (int64_t pixel = 0; pixel < plane; ++pixel, sums += kLanes) {
    Vector values = hn::Add(hn::Load(kFloats, sums), bias);
    if (epilogue.residual != nullptr) {
      for (int i = 0; i < filters; ++i) sums[i] = epilogue.residual[first + i * plane + pixel];
      values = hn::Add(values, hn::Load(kFloats, sums));
    }
    values = clamp(values, hn::Set(kFloats, epilogue.low), hn::Set(kFloats, epilogue.high));
    float* const output = params.output + first + pixel;
    if (plane == 1) return lanes.store(values, output);
    hn::Store(values, kFloats, sums);
    ESCORT_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (i < filters) output[i * plane] = sums[i];
    }
  }
}

inline void convolve_lookup(const LookupParams& params) {
  const Lookups& lookups = *params.lookups;
  const Meetings& meetings = lookups.meetings;
  const Shape& shape = lookups.shape;
  const int64_t image_sums = shape.E * shape.F * kLanes;
  float* const rows = params.scratch;
  float* const sums = rows + meetings.input_floats();
  for (int64_t n = 0; n < params.images; ++n) {
    gather_rows(lookups, params.input + (params.image + n) * shape.input_size(),
                rows + n * meetings.rows() * meetings.pitch);
  }
  for (int64_t bundle = params.first_bundle; bundle < params.end_bundle; ++bundle) {
    std::fill_n(sums, params.images * image_sums, 0.0F);
    const int32_t* const starts = &lookups.starts[bundle * meetings.taps()];
    for (int64_t tap = 0; tap < meetings.taps(); ++tap) {
      const int64_t step = starts[tap];
      const int64_t end = starts[tap + 1];
      const Meeting* meeting = meetings.of(tap);
      int64_t left = step == end ? 0 : params.images * meetings.count(tap);
      static_assert(kLookupPixels == 4);
      for (; left >= 4; left -= 4, meeting += 4)
        add_steps<4>(lookups, step, end, meeting, rows, sums);
      if (left == 3) add_steps<3>(lookups, step, end, meeting, rows, sums);
      if (left == 2) add_steps<2>(lookups, step, end, meeting, rows, sums);
      if (left == 1) add_steps<1>(lookups, step, end, meeting, rows, sums);
    }
    for (int64_t n = 0; n < params.images; ++n) {
      store_bundle(params, params.image + n, bundle * kLanes, sums + n * image_sums);
    }
  }
}

#endif

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
