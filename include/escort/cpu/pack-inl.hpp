// Copies a tile's input into the panel, with zeros for its padding.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_PACK_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_PACK_INL_HPP_
#undef ESCORT_CPU_PACK_INL_HPP_
#else
#define ESCORT_CPU_PACK_INL_HPP_
#endif

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/params.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

/// Stands for a stride that is known only at run time.
inline constexpr int kAnyStride = 0;

/// Loads pieces whose lanes lie Stride elements apart, from several planes. Other lanes are zero.
template <int Stride>
class PieceLoader;

template <>
class PieceLoader<1> {
 public:
  explicit PieceLoader(int64_t /*stride*/) {}

  template <size_t Planes>
  HWY_INLINE void load(const Piece& piece, const std::array<const float*, Planes>& planes,
                       Vector* values) const {
    const LaneSet lanes(piece.bits);
    ESCORT_UNROLL for (size_t c = 0; c < Planes; ++c) {
      values[c] = lanes.load(displace(planes[c], piece.offset));
    }
  }
};

#if ESCORT_CPU_MASKED_MOVES
template <>
class PieceLoader<2> {
 public:
  explicit PieceLoader(int64_t /*stride*/) {}

  template <size_t Planes>
  HWY_INLINE void load(const Piece& piece, const std::array<const float*, Planes>& planes,
                       Vector* values) const {
    const uint32_t bits = spread(piece.bits);
    const LaneSet low(bits);
    const LaneSet high(bits >> kLanes);
    ESCORT_UNROLL for (size_t c = 0; c < Planes; ++c) {
      const float* const from = displace(planes[c], piece.offset);
      values[c] = hn::ConcatEven(kFloats, high.load(displace(from, kLanes)), low.load(from));
    }
  }

 private:
  /// Moves bit i to bit 2i.
  static HWY_INLINE uint32_t spread(uint32_t bits) {
#if HWY_TARGET <= HWY_AVX3  // AMD cores from before AVX-512 run this instruction slowly.
    return _pdep_u32(bits, 0x55555555U);
#else
    bits = (bits | bits << 4U) & 0x0F0F0F0FU;
    bits = (bits | bits << 2U) & 0x33333333U;
    return (bits | bits << 1U) & 0x55555555U;
#endif
  }
};

/// Masked loads bring each element to a place of its own in one vector, and a shuffle puts them in
/// order. That is about a load for each unit of the stride, where a gather makes one for each lane.
template <>
class PieceLoader<kAnyStride> {
 public:
  explicit PieceLoader(int64_t stride) {
    HWY_ALIGN std::array<int32_t, kLanes> places{};
    HWY_ALIGN std::array<int32_t, kLanes> lanes{};
    // After so many lanes, an even stride would come back to the same places.
    const int cycle = kLanes >> std::min(__builtin_ctzll(stride), __builtin_ctz(kLanes));
    for (int lane = 0; lane < kLanes; ++lane) {
      const auto place = static_cast<int32_t>((lane * stride + lane / cycle) % kLanes);
      const int64_t offset = lane * stride - place;
      if (count_ == 0 || loads_[count_ - 1].offset != offset) loads_[count_++] = {offset, 0};
      loads_[count_ - 1].places |= 1U << place;
      places[lane] = place;
      lanes[place] = lane;
    }
    to_lanes_ = hn::SetTableIndices(kFloats, places.data());
    to_places_ = hn::SetTableIndices(kFloats, lanes.data());
  }

  template <size_t Planes>
  HWY_INLINE void load(const Piece& piece, const std::array<const float*, Planes>& planes,
                       Vector* values) const {
    const Vector wanted = hn::VecFromMask(kFloats, lane_mask(piece.bits));
    uint64_t places = 0;
    hn::StoreMaskBits(kFloats, hn::MaskFromVec(hn::TableLookupLanes(wanted, to_places_)),
                      reinterpret_cast<uint8_t*>(&places));
    ESCORT_UNROLL for (size_t c = 0; c < Planes; ++c) values[c] = hn::Zero(kFloats);
    for (int i = 0; i < count_; ++i) {
      const LaneSet set(loads_[i].places & static_cast<uint32_t>(places));
      const int64_t offset = piece.offset + loads_[i].offset;
      ESCORT_UNROLL for (size_t c = 0; c < Planes; ++c) {
        values[c] = hn::Or(values[c], set.load(displace(planes[c], offset)));
      }
    }
    ESCORT_UNROLL for (size_t c = 0; c < Planes; ++c) {
      values[c] = hn::TableLookupLanes(values[c], to_lanes_);
    }
  }

 private:
  struct Load {
    int64_t offset;
    uint32_t places;
  };

  decltype(hn::SetTableIndices(kFloats, static_cast<int32_t*>(nullptr))) to_lanes_{}, to_places_{};
  std::array<Load, kLanes> loads_{};
  int count_ = 0;
};
#endif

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
  const Piece* const end = params.pieces + params.piece_count;
  for (const Piece* piece = params.pieces; piece != end;) {
    if (HWY_UNLIKELY(paced != nullptr)) paced->sweep.step(paced->pack_steps);
    const int32_t vector = piece->vector;
    Vector values[Channels];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
    loader.load(*piece, planes, values);
    for (++piece; piece != end && piece->vector == vector; ++piece) {
      Vector more[Channels];  // NOLINT(modernize-avoid-c-arrays)
      loader.load(*piece, planes, more);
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
