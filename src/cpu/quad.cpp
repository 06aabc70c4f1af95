// Runs the quad kernel: shares images and chunks among threads, and packs and computes each block.
#include <algorithm>

#include "cpu/forward.hpp"

namespace escort::cpu {
namespace {

/// Chunks [first, end) of one section of one image. Between passes, the sums wait in the output.
void run_section(const Kernels& kernels, const Quads& quads, const Forward& call, int64_t image,
                 int64_t section, int64_t first, int64_t end, float* panel) {
  const Shape& shape = quads.shape;
  const Sections& sections = quads.sections;
  const int64_t plane = shape.H * shape.W;
  const QuadCursor* cursors =
      &quads.cursors[section * sections.blocks * quads.layout.band_count() * sections.chunks];
  for (int64_t block = 0; block < sections.blocks; ++block) {
    const auto [channel, end_channel] = sections.block(shape, section, block);
    kernels.pick({&quads.layout, call.input + (image * shape.C + channel) * plane, plane,
                  end_channel - channel, panel + kIdleFloats});

    for (const Band& band : quads.layout.bands) {
      const bool starts = block == 0 && &band == &quads.layout.bands.front();
      const bool finishes = block == sections.blocks - 1 && &band == &quads.layout.bands.back();
      const int64_t at = image * shape.output_size() + band.first_pixel;
      const float* const addend = starts ? call.epilogue.residual : call.output;
      Epilogue epilogue = finishes ? call.epilogue : Epilogue{};
      epilogue.bias = starts ? call.epilogue.bias : nullptr;
      epilogue.residual = addend == nullptr ? nullptr : addend + at;
      const int64_t slot = cursors[first].step * kQuadFilters;
      kernels.quad[band.plane.pixels - 1](
          {panel, panel + band.last_vector, quads.quads.data() + cursors[first].quad,
           quads.quads.data() + cursors[end].quad, quads.offsets.data() + slot,
           quads.values.data() + slot, epilogue, call.output + at, shape.E * shape.F,
           band.plane.pixels});
      cursors += sections.chunks;
    }
  }
}

}  // namespace

void forward_quads(const Kernels& kernels, const Quads& quads, const Forward& call, Team& team) {
  const Sections& sections = quads.sections;
  const int64_t entries = static_cast<int64_t>(quads.values.size()) + 4 * quads.shape.M;
  const double cycles = real(call.batch) * (real(entries * quads.layout.bands[0].plane.vectors) +
                                            real(quads.shape.C * quads.layout.floats) / 2);
  const int64_t spans = team.spans(cycles, call.batch);
  const int64_t chunks = call.batch * sections.count * sections.chunks;
  team.run(spans, [&](int64_t span, std::byte* scratch) {
    auto* const panel = reinterpret_cast<float*>(scratch);
    std::fill_n(panel, kIdleFloats, 0.0F);
    const int64_t end = divide(chunks * (span + 1), spans).first;
    for (int64_t at = divide(chunks * span, spans).first; at < end;) {
      const auto [turn, first] = divide(at, sections.chunks);
      const auto [image, section] = divide(turn, sections.count);
      const int64_t count = std::min(sections.chunks - first, end - at);
      run_section(kernels, quads, call, image, section, first, first + count, panel);
      at += count;
    }
  });
}

}  // namespace escort::cpu
