// Runs the lookup kernel: shares images and bundles among threads.
#include <algorithm>

#include "cpu/forward.hpp"

namespace escort::cpu {

void forward_lookups(const Kernels& kernels, const Lookups& lookups, const Forward& call,
                     Team& team) {
  const Shape& shape = lookups.shape;
  const int64_t at_once = lookups.meetings.images;
  const int64_t taps = lookups.meetings.taps();
  const int64_t steps = lookups.starts.back();
  const double meetings_a_tap = real(lookups.meetings.starts.back()) / real(taps);
  const double cycles =
      real(call.batch) * (2 * real(steps) * meetings_a_tap + real(shape.output_size()));
  const int64_t spans = team.spans(cycles, call.batch / at_once);
  // Images first, since each part of the bundles copies its images again.
  const int64_t image_parts = std::min(spans, ceil_div(call.batch, at_once));
  const int64_t bundle_parts = std::min(ceil_div(spans, image_parts), lookups.bundles());
  const auto first_bundle = [&](int64_t part) {
    if (part == bundle_parts) return lookups.bundles();
    const int32_t* const starts = lookups.starts.data();
    const int64_t run =
        std::lower_bound(starts, starts + lookups.bundles() * taps, steps * part / bundle_parts) -
        starts;
    return (run + taps / 2) / taps;
  };
  team.run(bundle_parts * image_parts, [&](int64_t span, std::byte* scratch) {
    const int64_t part = span % bundle_parts;
    LookupParams params{&lookups,
                        call.input,
                        call.epilogue,
                        call.output,
                        reinterpret_cast<float*>(scratch),
                        span / bundle_parts * at_once,
                        0,
                        first_bundle(part),
                        first_bundle(part + 1)};
    for (; params.image < call.batch; params.image += image_parts * at_once) {
      params.images = std::min(at_once, call.batch - params.image);
      kernels.lookup(params);
    }
  });
}

}  // namespace escort::cpu
