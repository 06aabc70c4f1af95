// The quad kernel: four filters at a time, on a plane so small that all of it is one tile.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_QUAD_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_QUAD_INL_HPP_
#undef ESCORT_CPU_QUAD_INL_HPP_
#else
#define ESCORT_CPU_QUAD_INL_HPP_
#endif

#include "escort/cpu/store-inl.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

#if ESCORT_CPU_SHUFFLES_BYTES

/// Where in the panel the filters of a step read. Loads are what the kernel is short of, so they
/// come in one.
template <int Filters>
HWY_INLINE std::array<size_t, Filters> step_offsets(const uint16_t* offsets) {
  std::array<size_t, Filters> all{};
  hwy::UnsignedFromSize<Filters * sizeof(uint16_t)> bits = 0;
  std::memcpy(&bits, offsets, sizeof(bits));
  ESCORT_UNROLL for (int i = 0; i < Filters; i += 2) {
    pin(bits);
    const int first = kLittleEndian ? i : Filters - 1 - i;
    all[first] = bits & 0xFFFFU;
    pin(all[first]);
    if constexpr (Filters > 1) {
      const int second = kLittleEndian ? first + 1 : first - 1;
      all[second] = static_cast<uint32_t>(bits) >> 16U;
      pin(all[second]);
    }
    if constexpr (Filters > 2) bits >>= 32U;
  }
  return all;
}

/// The first filter, which is not missing, stands in for any that is. So its sums are stored last.
template <int Filters>
HWY_INLINE std::array<size_t, Filters> filters_to_store(const int32_t* filters) {
  std::array<size_t, Filters> all{};
  ESCORT_UNROLL for (int i = 0; i < Filters; ++i) {
    all[i] = filters[i];
    pin(all[i]);
  }
  if (HWY_UNLIKELY(filters[Filters - 1] == Quad::kNoFilter)) {
    ESCORT_UNROLL for (int i = 1; i < Filters; ++i) {
      if (filters[i] == Quad::kNoFilter) all[i] = all[0];
      pin(all[i]);
    }
  }
  return all;
}

/// Hides where a vector came from, or the compiler would load each of its lanes anew.
template <class Values>
HWY_INLINE Values loaded(Values values) {
#if HWY_ARCH_X86
  asm("" : "+x"(values.raw));
#endif
  return values;
}

/// The planes of so many of a quad's filters, in registers. Each vector's first Used lanes count.
template <int Lanes, int Used, int Vectors, int Filters>
class PlaneSums {
 public:
  HWY_INLINE PlaneSums() {
    ESCORT_UNROLL for (Plane& plane : sums_) {
      ESCORT_UNROLL for (Values& sum : plane) sum = hn::Zero(kTag);
    }
  }

  HWY_INLINE void add(const QuadParams& params, int64_t slot) {
    const std::array<size_t, Filters> at = step_offsets<Filters>(params.offsets + slot);
    Values weights[Filters];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
    broadcast(params.values + slot, weights);
    ESCORT_UNROLL for (int i = 0; i < Filters; ++i) {
      const float* from = params.panel + at[i];
      if (Vectors > 3) pin(from);
      ESCORT_UNROLL for (int64_t v = 0; v < Vectors; ++v) {
        const float* const input =
            v + 1 < Vectors || v == 0 ? from + v * Lanes : params.last_vectors + at[i];
        sums_[i][v] = hn::MulAdd(weights[i], hn::LoadU(kTag, input), sums_[i][v]);
      }
    }
  }

  HWY_INLINE void add(const PlaneSums& other) {
    ESCORT_UNROLL for (int i = 0; i < Filters; ++i) {
      ESCORT_UNROLL for (int v = 0; v < Vectors; ++v) {
        sums_[i][v] = hn::Add(sums_[i][v], other.sums_[i][v]);
      }
    }
  }

  HWY_INLINE void store(const QuadParams& params, const std::array<size_t, Filters>& filters) {
    const Epilogue& epilogue = params.epilogue;
    const auto place = [&](int i, int64_t v) {
      return filters[i] * params.plane +
             (v + 1 < Vectors || v == 0 ? v * Lanes : params.pixels - Lanes);
    };
    if (epilogue.bias != nullptr) {
      ESCORT_UNROLL for (int i = 0; i < Filters; ++i) {
        const Values bias = hn::Set(kTag, epilogue.bias[filters[i]]);
        ESCORT_UNROLL for (Values& sum : sums_[i]) sum = hn::Add(sum, bias);
      }
    }
    // All of it is read before any is stored, since it may be the output.
    if (epilogue.residual != nullptr) {
      ESCORT_UNROLL for (int i = 0; i < Filters; ++i) {
        ESCORT_UNROLL for (int v = 0; v < Vectors; ++v) {
          sums_[i][v] = hn::Add(sums_[i][v], load(epilogue.residual + place(i, v)));
        }
      }
    }
    const Values low = hn::Set(kTag, epilogue.low);
    const Values high = hn::Set(kTag, epilogue.high);
    ESCORT_UNROLL for (int i = Filters - 1; i >= 0; --i) {
      ESCORT_UNROLL for (int v = 0; v < Vectors; ++v) {
        save(clamp(sums_[i][v], low, high), params.output + place(i, v));
      }
    }
  }

 private:
  static constexpr hn::FixedTag<float, Lanes> kTag{};
  using Values = hn::Vec<hn::FixedTag<float, Lanes>>;
  using Plane = Values[Vectors];  // NOLINT(modernize-avoid-c-arrays): stays in registers.

  static HWY_INLINE Values load(const float* from) {
    if constexpr (Used == Lanes) {
      return hn::LoadU(kTag, from);
    } else {
      const Values values = hn::ZeroExtendVector(kTag, hn::LoadU(hn::Full64<float>(), from));
      return Used == 2 ? values : hn::InsertLane(values, 2, from[2]);
    }
  }

  static HWY_INLINE void save(Values values, float* to) {
    if constexpr (Used == Lanes) {
      hn::StoreU(values, kTag, to);
    } else {
      hn::StoreU(hn::LowerHalf(values), hn::Full64<float>(), to);
      if (Used == 3) to[2] = hn::ExtractLane(values, 2);
    }
  }

  static HWY_INLINE void broadcast(const float* values, Values* weights) {
    if constexpr (Filters == kQuadFilters) {
      const Values all = loaded(hn::LoadDup128(kTag, values));
      weights[0] = hn::Broadcast<0>(all);
      weights[1] = hn::Broadcast<1>(all);
      weights[2] = hn::Broadcast<2>(all);
      weights[3] = hn::Broadcast<3>(all);
    } else {
      ESCORT_UNROLL for (int i = 0; i < Filters; ++i) weights[i] = hn::Set(kTag, values[i]);
    }
  }

  Plane sums_[Filters];  // NOLINT(modernize-avoid-c-arrays)
};

/// Planes of one pixel, which share a vector.
template <>
class PlaneSums<1, 1, 1, kQuadFilters> {
 public:
  HWY_INLINE PlaneSums() : sums_(hn::Zero(kFour)) {}

  HWY_INLINE void add(const QuadParams& params, int64_t slot) {
    sums_ = hn::MulAdd(gather(params.panel, step_offsets<kQuadFilters>(params.offsets + slot)),
                       hn::LoadU(kFour, params.values + slot), sums_);
  }

  HWY_INLINE void add(const PlaneSums& other) { sums_ = hn::Add(sums_, other.sums_); }

  HWY_INLINE void store(const QuadParams& params, const std::array<size_t, kQuadFilters>& at) {
    const Epilogue& epilogue = params.epilogue;
    if (epilogue.bias != nullptr) sums_ = hn::Add(sums_, gather(epilogue.bias, at));
    if (epilogue.residual != nullptr) sums_ = hn::Add(sums_, gather(epilogue.residual, at));
    sums_ = clamp(sums_, hn::Set(kFour, epilogue.low), hn::Set(kFour, epilogue.high));
    ESCORT_UNROLL for (int i = kQuadFilters - 1; i >= 0; --i) {
      params.output[at[i]] = hn::ExtractLane(sums_, i);
    }
  }

 private:
  static HWY_INLINE Four gather(const float* from, const std::array<size_t, kQuadFilters>& at) {
    Four values = loaded(hn::Set(kFour, from[at[0]]));
    ESCORT_UNROLL for (int i = 1; i < kQuadFilters; ++i) {
      values.raw[i] = from[at[i]];  // InsertLane would load it with an instruction of its own.
      values = loaded(values);
    }
    return values;
  }

  Four sums_;
};

template <int Lanes, int Used, int Vectors>
void convolve_quads(const QuadParams& given) {
  // As many filters at once as fit 12 registers.
  constexpr int kFilters = Vectors <= 3 ? 4 : Vectors <= 6 ? 2 : 1;
  using Sums = PlaneSums<Lanes, Used, Vectors, kFilters>;
  const QuadParams params = given;  // A copy, which no store can alias.
  int64_t start = 0;
  for (const Quad* quad = params.quads; quad != params.quads_end; ++quad) {
    const int64_t end = start + int64_t{quad->steps} * kQuadFilters;
    _Pragma("GCC unroll 1") for (int first = 0; first < kQuadFilters; first += kFilters) {
      if (first > 0 && quad->filters[first] == Quad::kNoFilter) break;
      Sums sums;
      int64_t slot = start + first;
      if constexpr (Vectors == 1) {  // Too few sums to hide a multiply-add's latency.
        Sums odd;
        if (quad->steps % 2 != 0) odd.add(params, std::exchange(slot, slot + kQuadFilters));
        for (; slot != end; slot += int64_t{2} * kQuadFilters) {
          sums.add(params, slot);
          odd.add(params, slot + kQuadFilters);
        }
        sums.add(odd);
      } else {
        for (; slot < end; slot += kQuadFilters) sums.add(params, slot);
      }
      sums.store(params, filters_to_store<kFilters>(&quad->filters[first]));
    }
    start = end;
  }
}

#endif

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
