#include "cpu/quad_planner.hpp"

#include <omp.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "cpu/caches.hpp"
#include "cpu/planner.hpp"
#include "cpu/team.hpp"
#include "escort/cpu/simplify.hpp"

namespace escort::cpu {
namespace {

Sections cut_sections(const Shape& shape, const PlaneLayout& layout, int64_t nnz) {
  // The weights pass through the rest of L1.
  const double fill_l1 = 0.75 * real(l1_bytes()) / real(layout.floats * int64_t{sizeof(float)});
  const double nonzeros_a_channel =
      real(std::max<int64_t>(1, nnz)) / real(shape.M) / real(shape.group_channels());
  const double channels = std::clamp(std::max(fill_l1, kLeastVisitLength / nonzeros_a_channel), 1.0,
                                     real(kMaxQuadFloats / layout.floats));
  // Larger chunks have more filters of equal length, but a large image should feed every core.
  const double cycles = real(nnz + 4 * shape.M) * layout.bands[0].plane.vectors;
  const auto chunks = static_cast<int64_t>(
      std::clamp(std::ceil(cycles / Team::kCyclesWorthThreads), 1.0, real(omp_get_num_procs())));
  const int64_t filters = ceil_div(shape.M, chunks);
  return Sections::cut(shape, static_cast<int64_t>(channels), round_up(filters, kQuadFilters));
}

// The constants were fitted with AVX2 on the first Zen, and scaled to the cycles of the tiles'
// model.

double width(const Band& band) { return band.plane.lanes > kNarrowLanes ? 2 : 1; }

/// For an entry of any tap, on average.
double entry_cycles(const PlaneLayout& layout) {
  double cycles = 0;
  for (const PlaneLayout::Start& start : layout.starts) {
    const Band& band = layout.bands[start.band];
    const auto load = [&](int64_t offset) {
      return offset % std::min(band.plane.lanes, kNarrowLanes) == 0 ? 0.56 : 0.72;
    };
    cycles += 0.19 + width(band) * (load(start.offset) * (band.plane.vectors - 1) +
                                    load(start.offset + band.last_vector));
  }
  return cycles / std::max(1.0, static_cast<double>(layout.starts.size()));
}

/// For all but the entries.
double overhead_cycles(const Shape& shape, const PlaneLayout& layout, const Sections& sections) {
  double visits = 0;
  for (const Band& band : layout.bands) visits += 0.9 + 0.93 * width(band) * band.plane.vectors;
  const auto picks = static_cast<double>(layout.picks.size());
  return real(shape.M * sections.blocks) * visits +
         real(shape.C) * (0.45 * picks + 0.2 * real(layout.floats)) +
         real(sections.count * sections.blocks) *
             (70 + 30 * real(layout.band_count()) + 1.5 * picks);
}

/// Before they are made: about so many entries are idle in each pass of each chunk.
double estimate(const Shape& shape, const PlaneLayout& layout, const Sections& sections,
                int64_t nnz) {
  const double passes = real(sections.blocks * std::max<int64_t>(1, layout.band_count() - 1));
  const double idle = 6 * std::sqrt(real(nnz) / real(shape.M) / passes);
  const double entries = real(nnz) + idle * passes * real(sections.count * sections.chunks);
  return entries * entry_cycles(layout) + overhead_cycles(shape, layout, sections);
}

}  // namespace

std::optional<Quads> plan_quads(const Kernels& kernels, const Shape& shape, const Csr& csr,
                                double most_cycles) {
  const int64_t pixels = shape.E * shape.F;
  if (pixels > kMaxPlanePixels || kernels.quad[pixels - 1] == nullptr ||
      std::max(shape.H * shape.W, shape.R * shape.S) > kMaxQuadFloats) {
    return std::nullopt;
  }
  const std::vector<int32_t> taps = used_taps(shape, csr, 1);
  if (static_cast<int64_t>(taps.size()) * pixels > kMaxQuadFloats) return std::nullopt;

  struct Candidate {
    double cycles;
    PlaneLayout layout;
    Sections sections;
  };
  std::vector<Candidate> layouts;
  for (const bool bands : {false, true}) {
    if (bands && (shape.E == 1 || !ignores_padding(csr))) continue;
    for (const bool overlap : {false, true}) {
      PlaneLayout layout(shape, taps, kernels.lanes, {overlap, bands});
      if (layout.floats > kMaxQuadFloats || (bands && layout.band_count() == 1)) continue;
      const Sections sections = cut_sections(shape, layout, csr.nnz());
      // Stretching deals with every filter in every pass, however few have nonzeros there.
      const int64_t passes = sections.blocks * layout.band_count();
      if (passes > 16 + csr.nnz() / shape.M) continue;
      const double cycles = estimate(shape, layout, sections, csr.nnz());
      if (cycles < most_cycles) layouts.push_back({cycles, std::move(layout), sections});
    }
  }
  std::stable_sort(layouts.begin(), layouts.end(),
                   [](const auto& a, const auto& b) { return a.cycles < b.cycles; });
  for (auto& [cycles, layout, sections] : layouts) {
    Quads quads = make_quads(shape, csr, std::move(layout), sections);
    if (quads.bytes() > most_bytes(shape, csr)) continue;
    if (cycles_per_image(quads) < most_cycles) return quads;
    break;
  }
  return std::nullopt;
}

double cycles_per_image(const Quads& quads) {
  return static_cast<double>(quads.values.size()) * entry_cycles(quads.layout) +
         overhead_cycles(quads.shape, quads.layout, quads.sections);
}

}  // namespace escort::cpu
