// Copies a range's input into the stream kernel's panel, with zeros for its padding.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_STRIP_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_STRIP_INL_HPP_
#undef ESCORT_CPU_STRIP_INL_HPP_
#else
#define ESCORT_CPU_STRIP_INL_HPP_
#endif

#include <algorithm>

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/params.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

/// Copies `count` elements that lie `stride` apart, and reads nothing before or after them.
HWY_INLINE void copy_elements(const float* HWY_RESTRICT from, int64_t stride, int64_t count,
                              float* HWY_RESTRICT to) {
  const int64_t last = count - kLanes;  // The last vector overlaps the one before it.
  if (stride == 1 && last >= 0) {
    for (int64_t i = 0; i < last; i += kLanes)
      hn::StoreU(hn::LoadU(kFloats, from + i), kFloats, to + i);
    return hn::StoreU(hn::LoadU(kFloats, from + last), kFloats, to + last);
  }
#if HWY_TARGET != HWY_SCALAR
  if (stride == 2 && last > 0) {
    for (int64_t i = 0; i < last; i += kLanes) {
      const Vector high = hn::LoadU(kFloats, from + 2 * i + kLanes);
      hn::StoreU(hn::ConcatEven(kFloats, high, hn::LoadU(kFloats, from + 2 * i)), kFloats, to + i);
    }
    const float* const odd = from + 2 * last - 1;
    const Vector high = hn::LoadU(kFloats, odd + kLanes);
    return hn::StoreU(hn::ConcatOdd(kFloats, high, hn::LoadU(kFloats, odd)), kFloats, to + last);
  }
#endif
  for (int64_t i = 0; i < count; ++i) to[i] = from[i * stride];
}

/// Fills so many rows of the panel, `pitch` floats apart, from one channel's plane.
HWY_INLINE void copy_strip(const Shape& shape, const float* plane, const Strip& strip,
                           const Range& range, int64_t rows, int64_t pitch, float* to) {
  const int64_t y = range.y * shape.stride_h + strip.dy - shape.pad_top;
  const int64_t x = range.x * shape.stride_w + strip.dx - shape.pad_left;
  const auto [left, right] = within(x, shape.stride_w, range.columns, shape.W);
  const auto [top, bottom] = within(y, shape.stride_h, left < right ? rows : 0, shape.H);
  std::fill(to, to + top * pitch, 0.0F);
  std::fill(to + bottom * pitch, to + rows * pitch, 0.0F);
  if (top == bottom) return;

  const float* const from =
      plane + (y + top * shape.stride_h) * shape.W + x + left * shape.stride_w;
  to += top * pitch;
  const int64_t live = bottom - top;
  if (shape.stride_h == 1 && shape.stride_w == 1 && pitch == shape.W) {
    copy_elements(from, 1, (live - 1) * pitch + right - left, to + left);  // Sides and all.
  } else {
    for (int64_t row = 0; row < live; ++row) {
      copy_elements(from + row * shape.stride_h * shape.W, shape.stride_w, right - left,
                    to + row * pitch + left);
    }
  }
  const auto clear_columns = [&](int64_t first, int64_t end) {
    for (int64_t column = first; column < end; ++column) {
      for (int64_t row = 0; row < live; ++row) to[row * pitch + column] = 0;
    }
  };
  clear_columns(0, left);
  clear_columns(right, range.columns);
}

inline void copy_strips(const StreamParams& params, float* panel) {
  const Shape& shape = *params.shape;
  const Streams& streams = *params.streams;
  const Range& range = params.range;
  for (int32_t i = streams.first_strips[range.group]; i < streams.first_strips[range.group + 1];
       ++i) {
    const auto& [channel, strip] = streams.strips[i];
    const float* const plane = params.input + (range.image * shape.C + channel) * shape.H * shape.W;
    copy_strip(shape, plane, strip, range, strip.rows - (streams.rows - range.rows),
               streams.columns, panel);
    panel += strip.rows * streams.columns;
  }
}

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
