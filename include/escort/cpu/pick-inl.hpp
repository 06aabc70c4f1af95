// Copies whole small planes into the quad kernel's panel, with zeros for their padding.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_PICK_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_PICK_INL_HPP_
#undef ESCORT_CPU_PICK_INL_HPP_
#else
#define ESCORT_CPU_PICK_INL_HPP_
#endif

#include <algorithm>
#include <cstring>

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/params.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

#if ESCORT_CPU_SHUFFLES_BYTES

using NarrowBytes = hn::Full128<uint8_t>;

/// The shuffle that moves a pick's floats.
HWY_INLINE hn::Vec<NarrowBytes> byte_places(const Pick& pick) {
  constexpr NarrowBytes kBytes;
  HWY_ALIGN static constexpr std::array<uint8_t, 16> kLane{0, 0, 0, 0, 1, 1, 1, 1,
                                                           2, 2, 2, 2, 3, 3, 3, 3};
  HWY_ALIGN static constexpr std::array<uint8_t, 16> kByte{0, 1, 2, 3, 0, 1, 2, 3,
                                                           0, 1, 2, 3, 0, 1, 2, 3};
  uint32_t four = 0;
  std::memcpy(&four, pick.places.data(), sizeof(four));
  const auto places = hn::BitCast(kBytes, hn::Set(hn::Full128<uint32_t>(), four));
  return hn::Add(hn::TableLookupBytes(places, hn::Load(kBytes, kLane.data())),
                 hn::Load(kBytes, kByte.data()));
}

/// So many channels share the decoding of each pick.
template <int Channels>
HWY_INLINE void pick_channels(const PlaneLayout& layout, const float* input, int64_t plane,
                              float* panel) {
  constexpr NarrowBytes kBytes;
  const int64_t floats = layout.floats;
  const Pick* const end = layout.picks.data() + layout.picks.size();
  for (const Pick* pick = layout.picks.data(); pick != end;) {
    const int64_t target = pick->target;
    hn::Vec<NarrowBytes> values[Channels];  // NOLINT(modernize-avoid-c-arrays): stays in registers.
    const auto add = [&](bool first) HWY_ATTR {
      const auto places = byte_places(*pick);
      const float* from = input + pick->window;
      ESCORT_UNROLL for (int c = 0; c < Channels; ++c, from += plane) {
        pin(from);
        const auto found =
            hn::TableLookupBytesOr0(hn::BitCast(kBytes, hn::LoadU(kFour, from)), places);
        values[c] = first ? found : hn::Or(values[c], found);
      }
      ++pick;
    };
    add(true);
    while (pick != end && pick->target == target) add(false);
    float* to = panel + target;
    ESCORT_UNROLL for (int c = 0; c < Channels; ++c, to += floats) {
      pin(to);
      hn::Store(hn::BitCast(kFour, values[c]), kFour, to);
    }
  }
}

inline void pick_planes(const PickParams& params) {
  constexpr int kMany = 8;
  const PlaneLayout& layout = *params.layout;
  const int64_t plane = params.plane;
  const float* input = params.input;
  float* panel = params.panel;
  if (layout.picks.empty()) {
    std::copy_n(input, params.channels * plane, panel);
    return;
  }
  // A window of a plane that is shorter than a vector reaches into the next ones.
  int64_t unsafe = plane >= kNarrowLanes ? 0 : std::min<int64_t>(params.channels, kNarrowLanes - 1);
  int64_t left = params.channels - unsafe;
  const auto pass = [&](int64_t channels) {
    left -= channels;
    input += channels * plane;
    panel += channels * layout.floats;
  };
  for (; left >= kMany; pass(kMany)) pick_channels<kMany>(layout, input, plane, panel);
  for (; left >= 3; pass(3)) pick_channels<3>(layout, input, plane, panel);
  for (left += unsafe; left > 0; pass(1)) {
    std::array<float, kNarrowLanes> padded{};
    if (unsafe > 0) std::copy_n(input, plane, padded.begin());
    pick_channels<1>(layout, unsafe > 0 ? padded.data() : input, plane, panel);
  }
}

#endif

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
