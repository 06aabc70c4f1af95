// Copies a tile's input into the panel, with zeros for its padding.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_PACK_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_PACK_INL_HPP_
#undef ESCORT_CPU_PACK_INL_HPP_
#else
#define ESCORT_CPU_PACK_INL_HPP_
#endif

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/load-inl.hpp"
#include "escort/cpu/params.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

template <int Stride, int Channels>
HWY_INLINE void pack_channels(const PackParams& params, const PieceLoader<Stride>& loader,
                              int64_t first) {
  std::array<const float*, Channels> planes{};
  for (int c = 0; c < Channels; ++c) {
    planes[c] = params.input + params.channels[first + c] * params.plane;
  }
  const int64_t channel_floats = params.channel_vectors * kLanes;
  float* const panel = params.panel + first * channel_floats;
  PacedSweep* const paced = Channels == kPackedAtOnce ? params.sweep : nullptr;
  // Between these offsets, whole vectors of every plane lie in the batch. The channels rise.
  const int64_t lowest = params.readable_begin - (planes.front() - params.input);
  const int64_t highest = params.readable_end - (planes.back() - params.input) - loader.span();
  const auto load = [&](const Piece& piece, Vector* values) HWY_ATTR {
    const bool whole = !ESCORT_CPU_FAST_MASKS && piece.offset >= lowest && piece.offset <= highest;
    if (HWY_LIKELY(whole)) return loader.load_whole(piece, planes, values);
    loader.load(piece, planes, values);
  };
  const Piece* const end = params.pieces + params.piece_count;
  for (const Piece* piece = params.pieces; piece != end;) {
    if (HWY_UNLIKELY(paced != nullptr)) paced->sweep.step(paced->pack_steps);
    const int32_t vector = piece->vector;
    Vector values[Channels];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
    load(*piece, values);
    for (++piece; piece != end && piece->vector == vector; ++piece) {
      Vector more[Channels];  // NOLINT(modernize-avoid-c-arrays)
      load(*piece, more);
      ESCORT_UNROLL for (int c = 0; c < Channels; ++c) values[c] = hn::Or(values[c], more[c]);
    }
    ESCORT_UNROLL for (int c = 0; c < Channels; ++c) {
      hn::Store(values[c], kFloats, panel + c * channel_floats + int64_t{vector} * kLanes);
    }
  }
}

template <int Stride>
void pack_vectors(const PackParams& params) {
  const PieceLoader<Stride> loader(params.stride);
  int64_t c = 0;
  for (; c + kPackedAtOnce <= params.channel_count; c += kPackedAtOnce) {
    pack_channels<Stride, kPackedAtOnce>(params, loader, c);
  }
  const int64_t left = params.channel_count - c;
  static_assert(kPackedAtOnce == 4);
  if (left == 3) pack_channels<Stride, 3>(params, loader, c);
  if (left == 2) pack_channels<Stride, 2>(params, loader, c);
  if (left == 1) pack_channels<Stride, 1>(params, loader, c);
}

/// Packs whole vectors that follow each other in the input, as a 1x1 layer's mostly do.
template <int Vectors>
void pack_run(const PackParams& given) {
  const PackParams params = given;  // A copy, which no store can alias.
  const int64_t steps = params.sweep == nullptr ? 0 : params.sweep->pack_steps * Vectors;
  float* to = params.panel;
  for (int64_t c = 0; c < params.channel_count; ++c) {
    if (steps > 0) params.sweep->sweep.step((steps + c % kPackedAtOnce) / kPackedAtOnce);
    const float* from = params.input + params.channels[c] * params.plane + params.pieces->offset;
    pin(from);
    ESCORT_UNROLL for (int64_t i = 0; i < Vectors; ++i) {
      hn::Store(hn::LoadU(kFloats, from + i * kLanes), kFloats, to + i * kLanes);
    }
    to += int64_t{Vectors} * kLanes;
  }
}

/// Calls use(lane, its element of channel 0) for each lane of a piece.
template <class Use>
HWY_INLINE void for_each_lane(const Piece& piece, const PackParams& params, const Use& use) {
  for (uint32_t bits = piece.bits; bits != 0; bits &= bits - 1) {
    const int64_t lane = __builtin_ctz(bits);
    use(lane, params.input + (piece.offset + lane * params.stride));
  }
}

#if !ESCORT_CPU_MASKED_MOVES
/// Packs element by element, for any stride.
inline void pack_elements(const PackParams& params) {
  const int64_t channel_floats = params.channel_vectors * kLanes;
  int32_t cleared = -1;
  for (const Piece* piece = params.pieces; piece != params.pieces + params.piece_count; ++piece) {
    float* const vector = params.panel + int64_t{piece->vector} * kLanes;
    for (int64_t c = 0; piece->vector != cleared && c < params.channel_count; ++c) {
      hn::Store(hn::Zero(kFloats), kFloats, vector + c * channel_floats);
    }
    cleared = piece->vector;
    for_each_lane(*piece, params, [&](int64_t lane, const float* from) {
      for (int64_t c = 0; c < params.channel_count; ++c) {
        vector[c * channel_floats + lane] = from[params.channels[c] * params.plane];
      }
    });
  }
}
#else
/// Loads kLanes floats from each row, or zeros where it is null, and stores them column by column.
HWY_INLINE void transpose(const std::array<const float*, kLanes>& rows, int64_t first,
                          const LaneSet& lanes, float* columns) {
  Vector values[kLanes];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
  ESCORT_UNROLL for (int i = 0; i < kLanes; ++i) {
    values[i] = rows[i] == nullptr ? hn::Zero(kFloats) : lanes.load(rows[i] + first);
  }
  // Each round moves one bit of an element's column into its row.
  ESCORT_UNROLL for (int round = 0; round < __builtin_ctz(kLanes); ++round) {
    Vector next[kLanes];  // NOLINT(modernize-avoid-c-arrays)
    ESCORT_UNROLL for (int i = 0; i < kLanes / 2; ++i) {
      next[i] = hn::ConcatEven(kFloats, values[2 * i + 1], values[2 * i]);
      next[i + kLanes / 2] = hn::ConcatOdd(kFloats, values[2 * i + 1], values[2 * i]);
    }
    ESCORT_UNROLL for (int i = 0; i < kLanes; ++i) values[i] = next[i];
  }
  ESCORT_UNROLL for (int i = 0; i < kLanes; ++i)
      hn::Store(values[i], kFloats, columns + i * kLanes);
}

/// Packs maps of one element, where lanes are images and neighbours in memory are channels.
inline void pack_transposed(const PackParams& params) {
  HWY_ALIGN std::array<float, size_t{kLanes} * kLanes> columns;
  const Piece* const end = params.pieces + params.piece_count;
  for (const Piece* piece = params.pieces; piece != end;) {
    const int64_t vector = piece->vector;
    std::array<const float*, kLanes> images{};
    for (; piece != end && piece->vector == vector; ++piece) {
      for_each_lane(*piece, params, [&](int64_t lane, const float* from) { images[lane] = from; });
    }
    for (int64_t c = 0; c < params.channel_count;) {
      const int64_t first = params.channels[c];
      const int64_t left = params.channels[params.channel_count - 1] + 1 - first;
      const LaneSet lanes(lane_bits(0, static_cast<int>(std::min<int64_t>(left, kLanes))));
      transpose(images, first, lanes, columns.data());
      for (; c < params.channel_count && params.channels[c] < first + kLanes; ++c) {
        hn::Store(hn::Load(kFloats, &columns[(params.channels[c] - first) * kLanes]), kFloats,
                  params.panel + (c * params.channel_vectors + vector) * kLanes);
      }
    }
  }
}
#endif

inline void pack(const PackParams& params) {
  static constexpr std::array kRuns{pack_run<1>, pack_run<2>, pack_run<3>, pack_run<4>,
                                    pack_run<5>, pack_run<6>, pack_run<7>};
  if (params.one_run && params.channel_vectors <= static_cast<int64_t>(kRuns.size())) {
    return kRuns[params.channel_vectors - 1](params);
  }
#if ESCORT_CPU_MASKED_MOVES
  if (params.plane == 1) return pack_transposed(params);
  if (params.stride == 1) return pack_vectors<1>(params);
  if (params.stride == 2) return pack_vectors<2>(params);
  pack_vectors<kAnyStride>(params);
#else
  if (params.plane > 1 && params.stride == 1) return pack_vectors<1>(params);
  pack_elements(params);
#endif
}

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
