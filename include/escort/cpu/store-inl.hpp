// Finishes a tile with the epilogue, and writes it to the output.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_STORE_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_STORE_INL_HPP_
#undef ESCORT_CPU_STORE_INL_HPP_
#else
#define ESCORT_CPU_STORE_INL_HPP_
#endif

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/params.hpp"
#include "escort/cpu/sums-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

/// Clamps, and passes a NaN on.
template <class Values>
HWY_INLINE Values clamp(Values values, Values low, Values high) {
#if ESCORT_CPU_MASKED_MOVES
  return hn::Min(high, hn::Max(low, values));  // With a NaN, x86 gives the second operand.
#else
  values = hn::IfThenElse(hn::Lt(values, low), low, values);
  return hn::IfThenElse(hn::Gt(values, high), high, values);
#endif
}

/// How many visits ahead the output is fetched.
inline constexpr int64_t kStoresAhead = 3;

/// Finishes one filter's sums and writes them out, piece by piece. Meanwhile it fetches the lines
/// that a later filter will need, which stores alone would fetch one at a time.
class FilterStore {
 public:
  HWY_INLINE FilterStore(const StoreParams& params, int64_t filter, int64_t later_filter)
      : bias_(hn::Set(kFloats, params.epilogue.bias == nullptr ? 0 : params.epilogue.bias[filter])),
        low_(hn::Set(kFloats, params.epilogue.low)),
        high_(hn::Set(kFloats, params.epilogue.high)),
        output_(params.output + filter * params.plane),
        residual_(displace(params.epilogue.residual, filter * params.plane)),
        ahead_((later_filter - filter) * params.plane + kLanes - 1) {}

  template <bool Residual>
  HWY_INLINE void store(Vector sums, const Piece& piece) const {
    const LaneSet lanes(piece.bits);
    const int64_t offset = piece.offset;
    sums = hn::Add(sums, bias_);
    if (Residual) {
      __builtin_prefetch(displace(residual_, offset + ahead_));
      sums = hn::Add(sums, lanes.load(displace(residual_, offset)));
    }
    __builtin_prefetch(displace(output_, offset + ahead_));
    lanes.store(clamp(sums, low_, high_), displace(output_, offset));
  }

  /// Stores whole vectors that follow each other in the output.
  template <bool Residual, int Vectors>
  HWY_INLINE void store_run(const Sums<Vectors>& sums, int64_t offset) const {
    float* output = output_ + offset;
    const float* later = displace(output, ahead_);
    const float* residual = displace(residual_, offset);
    pin(output);
    pin(later);
    ESCORT_UNROLL for (int64_t i = 0; i < Vectors; ++i) {
      Vector values = hn::Add(sums[i], bias_);
      if (Residual) {
        __builtin_prefetch(displace(residual, ahead_ + i * kLanes));
        values = hn::Add(values, hn::LoadU(kFloats, residual + i * kLanes));
      }
      __builtin_prefetch(displace(later, i * kLanes));
      hn::StoreU(clamp(values, low_, high_), kFloats, output + i * kLanes);
    }
  }

 private:
  Vector bias_, low_, high_;
  float* output_;
  const float* residual_;
  int64_t ahead_;
};

/// Stores a tile that lies in memory, whatever its pieces.
HWY_NOINLINE inline void store_pieces(const StoreParams& params, const float* sums, int64_t filter,
                                      int64_t later_filter) {
  const FilterStore out(params, filter, later_filter);
  const bool residual = params.epilogue.residual != nullptr;
  const Piece* const end = params.pieces + params.piece_count;
  for (const Piece* piece = params.pieces; piece != end; ++piece) {
    const Vector values = hn::Load(kFloats, sums + int64_t{piece->vector} * kLanes);
    residual ? out.store<true>(values, *piece) : out.store<false>(values, *piece);
  }
}

template <int Vectors>
HWY_INLINE void store_tile(const StoreParams& params, const Sums<Vectors>& sums, int64_t filter,
                           int64_t later_filter) {
  if (params.one_run) {
    const FilterStore out(params, filter, later_filter);
    if (params.epilogue.residual != nullptr)
      return out.store_run<true>(sums, params.pieces->offset);
    return out.store_run<false>(sums, params.pieces->offset);
  }
  if (!ESCORT_CPU_MASKED_MOVES || !params.piece_per_vector) {
    HWY_ALIGN std::array<float, Sums<Vectors>::kFloatCount> spilled;
    sums.save(spilled.data());
    return store_pieces(params, spilled.data(), filter, later_filter);
  }
  const FilterStore out(params, filter, later_filter);
  const Piece* const pieces = params.pieces;
  if (params.epilogue.residual != nullptr) {
    ESCORT_UNROLL for (int i = 0; i < Vectors; ++i) out.store<true>(sums[i], pieces[i]);
  } else {
    ESCORT_UNROLL for (int i = 0; i < Vectors; ++i) out.store<false>(sums[i], pieces[i]);
  }
}

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
