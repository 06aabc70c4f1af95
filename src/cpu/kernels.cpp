#include "cpu/kernels.hpp"

#include <algorithm>
#include <cstdlib>
#include <string_view>
#include <utility>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/kernels.cpp"
#include <hwy/foreach_target.h>  // Includes this file again for each further instruction set.
#include <hwy/highway.h>

#include "escort/cpu/copy-inl.hpp"
#include "escort/cpu/direct-inl.hpp"
#include "escort/cpu/lookup-inl.hpp"
#include "escort/cpu/pack-inl.hpp"
#include "escort/cpu/pick-inl.hpp"
#include "escort/cpu/quad-inl.hpp"
#include "escort/cpu/slide-inl.hpp"
#include "escort/cpu/stream-inl.hpp"

// Outside Highway's target attributes, since the table is read on any CPU.
namespace escort::cpu::HWY_NAMESPACE {

template <int... Index>
constexpr std::array<TileKernel, kMaxCopyVectors> copy_kernels(
    std::integer_sequence<int, Index...> /*tiles*/) {
  return {convolve_copy<Index + 1>...};
}

template <int... Index>
constexpr std::array<TileKernel, kMaxSlideVectors> slide_kernels(
    std::integer_sequence<int, Index...> /*tiles*/) {
#if ESCORT_CPU_MASKED_MOVES
  return {convolve_slide<Index + 1>...};
#else
  return {};
#endif
}

constexpr LookupKernel lookup_kernel() {
#if ESCORT_CPU_MASKED_MOVES
  return convolve_lookup;
#else
  return nullptr;
#endif
}

constexpr PickKernel pick_kernel() {
#if ESCORT_CPU_SHUFFLES_BYTES
  return pick_planes;
#else
  return nullptr;
#endif
}

template <int Pixels>
constexpr QuadKernel quad_kernel() {
#if ESCORT_CPU_SHUFFLES_BYTES
  constexpr PlaneShape kPlane(Pixels, kLanes);
  if constexpr (kPlane.vectors <= kMaxPlaneVectors)
    return convolve_quads<kPlane.lanes, std::min(Pixels, kPlane.lanes), kPlane.vectors>;
#endif
  return nullptr;
}

template <int... Index>
constexpr std::array<QuadKernel, kMaxPlanePixels> quad_kernels(
    std::integer_sequence<int, Index...> /*planes*/) {
  return {quad_kernel<Index + 1>()...};
}

constexpr Kernels kernels(const char* isa) {
  return {isa,
          kLanes,
          pack,
          copy_kernels(std::make_integer_sequence<int, kMaxCopyVectors>()),
          slide_kernels(std::make_integer_sequence<int, kMaxSlideVectors>()),
          convolve_dot,
          convolve_rows,
          convolve_stream,
          lookup_kernel(),
          pick_kernel(),
          quad_kernels(std::make_integer_sequence<int, kMaxPlanePixels>())};
}

}  // namespace escort::cpu::HWY_NAMESPACE

#if HWY_ONCE
namespace escort::cpu {
namespace {

struct Row {
  int64_t target;
  Kernels kernels;
};

// Best first.
constexpr std::array kTable {
#if HWY_TARGETS & HWY_AVX3
  Row{HWY_AVX3, N_AVX3::kernels("avx512")},
#endif
#if HWY_TARGETS & HWY_AVX2
      Row{HWY_AVX2, N_AVX2::kernels("avx2")},
#endif
#if HWY_TARGETS & HWY_SSE4
      Row{HWY_SSE4, N_SSE4::kernels("sse4")},
#endif
#if HWY_TARGETS & HWY_NEON
      Row{HWY_NEON, N_NEON::kernels("neon")},
#endif
      Row {
    HWY_STATIC_TARGET, HWY_STATIC_DISPATCH(kernels)("baseline")
  }
};

}  // namespace

const Kernels& choose_kernels() {
  const char* const variable = std::getenv("ESCORT_CPU_ISA");
  const std::string_view wanted = variable == nullptr ? "" : variable;
  const int64_t supported = hwy::SupportedTargets() | HWY_STATIC_TARGET;
  for (const Row& row : kTable) {
    if ((row.target & supported) != 0 && (wanted.empty() || wanted == row.kernels.isa)) {
      return row.kernels;
    }
  }
  if (wanted != "avx512" && wanted != "avx2" && wanted != "sse4" && wanted != "neon") {
    escort::detail::refuse("ESCORT_CPU_ISA is '", wanted,
                           "', but must be avx512, avx2, sse4, neon or baseline");
  }
  throw Error(ESCORT_STATUS_NOT_SUPPORTED,
              "ESCORT_CPU_ISA is " + std::string(wanted) + ", which this CPU does not have");
}

}  // namespace escort::cpu
#endif
