#include "cpu/quad_planner.hpp"

#include <omp.h>

#include <algorithm>
#include <utility>

#include "cpu/caches.hpp"
#include "cpu/planner.hpp"

namespace escort::cpu {
namespace {

Sections cut_sections(const Shape& shape, const PlaneLayout& layout, int64_t nnz) {
  // The weights pass through the rest of L1.
  const double fill_l1 = 0.75 * real(l1_bytes()) / real(layout.floats * int64_t{sizeof(float)});
  const double nonzeros_a_channel =
      real(std::max<int64_t>(1, nnz)) / real(shape.M) / real(shape.group_channels());
  const double channels = std::clamp(std::max(fill_l1, kLeastVisitLength / nonzeros_a_channel), 1.0,
                                     real(kMaxQuadFloats / layout.floats));
  // Larger chunks have more filters of equal length, but one image should feed every core.
  const int64_t filters = std::clamp<int64_t>(ceil_div(shape.M, omp_get_num_procs()), 8, 256);
  return Sections::cut(shape, static_cast<int64_t>(channels), round_up(filters, kQuadFilters));
}

// The constants were fitted with AVX2 on the first Zen, and scaled to the cycles of the tiles'
// model.
double cycles(const Shape& shape, const PlaneLayout& layout, const Sections& sections,
              int64_t entries, int64_t visits) {
  const PlaneShape plane = layout.plane;
  const auto askew = [&](int64_t offset) {
    return offset % std::min(plane.lanes, kNarrowLanes) != 0;
  };
  double misaligned = 0;
  for (const PlaneLayout::Start& start : layout.starts) {
    misaligned += (askew(start.offset) ? plane.vectors - 1 : 0) +
                  (askew(start.offset + layout.last_vector) ? 1 : 0);
  }
  misaligned /= std::max(1.0, static_cast<double>(layout.starts.size()));
  const double width = plane.lanes > kNarrowLanes ? 2 : 1;
  const double entry = 0.19 + width * (0.56 * plane.vectors + 0.16 * misaligned);
  const double visit = 0.9 + 0.93 * width * plane.vectors;
  const auto picks = static_cast<double>(layout.picks.size());
  return real(entries) * entry + real(visits) * visit +
         real(shape.C) * (0.45 * picks + 0.2 * real(layout.floats)) +
         real(sections.count * sections.blocks) * (100 + 1.5 * picks);
}

}  // namespace

std::optional<Quads> plan_quads(const Kernels& kernels, const Shape& shape, const Csr& csr,
                                double most_cycles) {
  const int64_t pixels = shape.E * shape.F;
  if (pixels > kMaxPlanePixels || kernels.quad[pixels - 1] == nullptr ||
      shape.H * shape.W > kMaxQuadFloats) {
    return std::nullopt;
  }
  const std::vector<int32_t> taps = used_taps(shape, csr, 1);
  const PlaneShape plane(static_cast<int>(pixels), kernels.lanes);
  if (static_cast<int64_t>(taps.size()) * plane.floats() > kMaxQuadFloats) return std::nullopt;
  const auto estimate = [&](const PlaneLayout& layout) {
    const Sections sections = cut_sections(shape, layout, csr.nnz());
    return cycles(shape, layout, sections, csr.nnz(), shape.M * sections.blocks);
  };
  PlaneLayout aligned(shape, taps, kernels.lanes, PlaneLayout::Kind::kAligned);
  PlaneLayout shared(shape, taps, kernels.lanes, PlaneLayout::Kind::kShared);
  PlaneLayout& layout = estimate(shared) < estimate(aligned) ? shared : aligned;
  if (estimate(layout) >= most_cycles) return std::nullopt;
  const Sections sections = cut_sections(shape, layout, csr.nnz());
  Quads quads = make_quads(shape, csr, std::move(layout), sections);
  if (quads.bytes() > most_bytes(shape, csr) || cycles_per_image(quads) >= most_cycles) {
    return std::nullopt;
  }
  return quads;
}

double cycles_per_image(const Quads& quads) {
  return cycles(quads.shape, quads.layout, quads.sections,
                static_cast<int64_t>(quads.values.size()),
                kQuadFilters * static_cast<int64_t>(quads.quads.size()));
}

}  // namespace escort::cpu
