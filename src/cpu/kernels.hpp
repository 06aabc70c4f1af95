// The table of kernels, instantiated for each instruction set.
#pragma once

#include <array>

#include "escort/cpu/params.hpp"

namespace escort::cpu {

using TileKernel = void (*)(const TileParams&);
using QuadKernel = void (*)(const QuadParams&);
using PickKernel = void (*)(const PickParams&);
using LookupKernel = void (*)(const LookupParams&);

struct Kernels {
  const char* isa;  ///< As ESCORT_CPU_ISA spells it.
  int lanes;
  void (*pack)(const PackParams&);
  std::array<TileKernel, kMaxCopyVectors> copy;    ///< By vectors, less one.
  std::array<TileKernel, kMaxSlideVectors> slide;  ///< Null where the instruction set has none.
  void (*dot)(const DirectParams&);
  void (*rows)(const DirectParams&);
  void (*stream)(const StreamParams&);
  LookupKernel lookup;  ///< Null where the instruction set has none.
  PickKernel pick;
  std::array<QuadKernel, kMaxPlanePixels> quad;  ///< By the output's pixels, less one, or null.

  [[nodiscard]] int max_vectors(Family family) const {
    if (family == Family::kCopy) return kMaxCopyVectors;
    return slide[0] == nullptr ? 0 : kMaxSlideVectors;
  }
  [[nodiscard]] TileKernel tile(Family family, int vectors) const {
    return family == Family::kCopy ? copy[vectors - 1] : slide[vectors - 1];
  }
};

/// The best that this CPU runs, or those that ESCORT_CPU_ISA names. Throws NOT_SUPPORTED if the
/// CPU or the build lacks that instruction set, and BAD_PARAM if there is no such one.
const Kernels& choose_kernels();

}  // namespace escort::cpu
