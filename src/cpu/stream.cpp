// Runs the stream kernel: cuts the batch into ranges, and shares them among threads.
#include <algorithm>

#include "cpu/forward.hpp"

namespace escort::cpu {

void forward_streams(const Kernels& kernels, const Shape& shape, const Csr& csr,
                     const Streams& streams, const Forward& call, Team& team) {
  // Work is counted in grains along lines: the rows of a plane, or else stretches of a row.
  const bool whole_rows = streams.columns == shape.F && shape.E > 1;
  const int64_t line_grains = whole_rows ? shape.E : ceil_div(shape.F, kStreamGrain);
  const int64_t plane_lines = whole_rows ? 1 : shape.E;
  const int64_t most = whole_rows ? streams.rows : ceil_div(streams.columns, kStreamGrain);
  const int64_t usual = ceil_div(line_grains, ceil_div(line_grains, most));
  const int64_t grains = call.batch * shape.groups * plane_lines * line_grains;
  const double cycles = real(csr.nnz() + shape.C + shape.M) *
                        real(call.batch * ceil_div(shape.E * shape.F, kernels.lanes));
  const int64_t spans = team.spans(cycles, grains / usual);
  team.run(spans, [&](int64_t span, std::byte* scratch) {
    StreamParams params{&shape,     &csr,          &streams,    shape.group_filters(),
                        call.input, call.epilogue, call.output, reinterpret_cast<float*>(scratch),
                        {}};
    const int64_t end = grains * (span + 1) / spans;
    for (int64_t at = grains * span / spans; at < end;) {
      const auto [line, first] = divide(at, line_grains);
      const auto [plane, row] = divide(line, plane_lines);
      const auto [image, group] = divide(plane, shape.groups);
      const int64_t count = std::min({usual, line_grains - first, end - at});
      const int64_t x = first * kStreamGrain;
      params.range =
          whole_rows ? Range{image, group, first, 0, count, shape.F}
                     : Range{image, group, row, x, 1, std::min(count * kStreamGrain, shape.F - x)};
      kernels.stream(params);
      at += count;
    }
  });
}

}  // namespace escort::cpu
