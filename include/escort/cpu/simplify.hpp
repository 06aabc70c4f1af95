// The simplest layer that gives the same output as a given one.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "escort/csr.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

struct Layer {
  Shape shape;
  Csr csr;
};

/// Whether products with the padding may be left out: a weight that is not finite makes a NaN of
/// it.
inline bool ignores_padding(const Csr& csr) {
  return std::all_of(csr.values.begin(), csr.values.end(),
                     [](float value) { return std::isfinite(value); });
}

namespace detail {

/// The rows of a layer, or its columns.
struct Axis {
  int64_t input, taps, output;
  int64_t stride, dilation;
  int64_t pad_before, pad_after;

  [[nodiscard]] bool meets_input(int64_t tap) const {
    const int64_t start = tap * dilation - pad_before;
    const int64_t first = ceil_div(std::max<int64_t>(0, -start), stride);
    return first < output && start + first * stride < input;
  }

  /// Drops the taps at either end that meet only padding, and that padding. Returns how many went
  /// from the front.
  int64_t crop() {
    int64_t dropped = 0;
    for (; taps > 1 && pad_before >= dilation && !meets_input(0); --taps, ++dropped) {
      pad_before -= dilation;
    }
    for (; taps > 1 && pad_after >= dilation && !meets_input(taps - 1); --taps) {
      pad_after -= dilation;
    }
    const int64_t reach = (output - 1) * stride + (taps - 1) * dilation + 1;
    pad_after = std::clamp<int64_t>(reach - pad_before - input, 0, pad_after);
    return dropped;
  }
};

/// A filter may be larger than the map: 3x3 on a map of 1x1 is a fully connected layer.
inline Layer crop_filter(const Shape& shape, Csr csr) {
  Axis down{shape.H,          shape.R,       shape.E,         shape.stride_h,
            shape.dilation_h, shape.pad_top, shape.pad_bottom};
  Axis across{shape.W,          shape.S,        shape.F,        shape.stride_w,
              shape.dilation_w, shape.pad_left, shape.pad_right};
  const int64_t top = down.crop();
  const int64_t left = across.crop();
  if ((down.taps == shape.R && across.taps == shape.S) || !ignores_padding(csr)) {
    return {shape, std::move(csr)};
  }

  Layer layer{shape, {}};
  layer.shape.R = down.taps;
  layer.shape.pad_top = down.pad_before;
  layer.shape.pad_bottom = down.pad_after;
  layer.shape.S = across.taps;
  layer.shape.pad_left = across.pad_before;
  layer.shape.pad_right = across.pad_after;
  int32_t kept = 0;
  for (int64_t m = 0, j = 0; m < shape.M; ++m) {
    for (; j < csr.rowptr[m + 1]; ++j) {
      const Tap tap = shape.tap(csr.colidx[j]);
      const int64_t r = tap.r - top;
      const int64_t s = tap.s - left;
      if (r < 0 || r >= down.taps || s < 0 || s >= across.taps) continue;
      csr.colidx[kept] = static_cast<int32_t>((tap.c * down.taps + r) * across.taps + s);
      csr.values[kept++] = csr.values[j];
    }
    csr.rowptr[m + 1] = kept;
  }
  layer.csr = {std::move(csr.rowptr),
               {csr.colidx.begin(), csr.colidx.begin() + kept},
               {csr.values.begin(), csr.values.begin() + kept}};
  return layer;
}

/// A 1x1 layer without stride or padding has no use for rows, so its map becomes one long row.
constexpr Shape flatten_pointwise(Shape shape) {
  const bool pointwise = shape.R == 1 && shape.S == 1 && shape.stride_h == 1 &&
                         shape.stride_w == 1 && shape.E == shape.H && shape.F == shape.W;
  if (pointwise) {
    shape.W = shape.F = shape.H * shape.W;
    shape.H = shape.E = 1;
  }
  return shape;
}

}  // namespace detail

/// The tensors keep their sizes and their layout.
inline Layer simplify(const Shape& shape, Csr csr) {
  Layer layer = detail::crop_filter(shape, std::move(csr));
  layer.shape = detail::flatten_pointwise(layer.shape);
  return layer;
}

}  // namespace escort::cpu
