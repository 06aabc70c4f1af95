// Runs a kernel that reads the CSR matrix: shares filters and images among threads.
#include <algorithm>

#include "cpu/forward.hpp"

namespace escort::cpu {

void forward_direct(void (*kernel)(const DirectParams&), int64_t at_once, const Shape& shape,
                    const Csr& csr, const Forward& call, Team& team) {
  // A span is some filters, cut by their nonzeros, of some images.
  const double cycles = static_cast<double>(csr.nnz() + 4 * shape.M) *
                        static_cast<double>(call.batch * shape.E * shape.F);
  const int64_t spans = team.spans(cycles, call.batch * shape.M / 16);
  const int64_t filter_parts = std::min(spans, shape.M);
  const int64_t image_parts = ceil_div(spans, filter_parts);
  const auto first_filter = [&](int64_t part) {
    return first_filter_of(csr, 0, shape.M, part, filter_parts);
  };
  team.run(filter_parts * image_parts, [&](int64_t span, std::byte* /*scratch*/) {
    const int64_t part = span % filter_parts;
    DirectParams params{&shape,
                        &csr,
                        call.input,
                        call.epilogue,
                        call.output,
                        span / filter_parts * at_once,
                        0,
                        first_filter(part),
                        first_filter(part + 1)};
    for (; params.image < call.batch; params.image += image_parts * at_once) {
      params.images = std::min(at_once, call.batch - params.image);
      kernel(params);
    }
  });
}

}  // namespace escort::cpu
