// Kernels that read the input where it lies, for layers where a panel would not pay.
// Highway includes this once for each instruction set.
#if defined(ESCORT_CPU_DIRECT_INL_HPP_) == defined(HWY_TARGET_TOGGLE)
#ifdef ESCORT_CPU_DIRECT_INL_HPP_
#undef ESCORT_CPU_DIRECT_INL_HPP_
#else
#define ESCORT_CPU_DIRECT_INL_HPP_
#endif

#include <algorithm>

#include "escort/cpu/lanes-inl.hpp"
#include "escort/cpu/params.hpp"

HWY_BEFORE_NAMESPACE();
namespace escort::cpu::HWY_NAMESPACE {

/// So many images share each load of a column and its weight.
template <int Images>
void dot_images(const DirectParams& params) {
  constexpr int kSums = Images == 1 ? 8 : Images == 2 ? 4 : 2;
  const Shape& shape = *params.shape;
  const int32_t* const colidx = params.csr->colidx.data();
  const float* const values = params.csr->values.data();
  const int64_t group_filters = shape.group_filters();
  const int64_t first_group = params.first_filter / group_filters;
  std::array<const float*, Images> inputs{};
  for (int n = 0; n < Images; ++n) {
    inputs[n] =
        params.input + (params.image + n) * shape.input_size() + first_group * shape.columns();
  }
  int64_t group_end = (first_group + 1) * group_filters;
  for (int64_t m = params.first_filter; m < params.end_filter; ++m) {
    if (m == group_end) {
      for (const float*& input : inputs) input += shape.columns();
      group_end += group_filters;
    }
    int64_t j = params.csr->rowptr[m];
    const int64_t end = params.csr->rowptr[m + 1];
    std::array<std::array<float, Images>, kSums> sums{};
    const auto add = [&](int i, float value, uint64_t column) HWY_ATTR {
      ESCORT_UNROLL for (int n = 0; n < Images; ++n) { sums[i][n] += value * inputs[n][column]; }
    };
    for (; j + kSums <= end; j += kSums) {
      ESCORT_UNROLL for (int i = 0; i < kSums; i += 2) {
        uint64_t two = 0;  // One load for two columns.
        std::memcpy(&two, colidx + j + i, sizeof(two));
        pin(two);
        add(i, values[j + i + (kLittleEndian ? 0 : 1)], two & 0xFFFFFFFFU);
        add(i + 1, values[j + i + (kLittleEndian ? 1 : 0)], two >> 32U);
      }
    }
    for (; j < end; ++j) add(0, values[j], colidx[j]);
    ESCORT_UNROLL for (int n = 0; n < Images; ++n) {
      float sum = 0;
      ESCORT_UNROLL for (int i = 0; i < kSums; i += 2) sum += sums[i][n] + sums[i + 1][n];
      const int64_t index = (params.image + n) * shape.M + m;
      params.output[index] = params.epilogue.apply(sum, m, index);
    }
  }
}

/// For layers whose filter is the whole image, so that a column is an index into the input:
/// a sparse dot product for each filter. It is scalar, since on many CPUs a gather is slower.
inline void convolve_dot(const DirectParams& params) {
  constexpr std::array kByImages{dot_images<1>, dot_images<2>, dot_images<3>, dot_images<4>};
  static_assert(kByImages.size() == kDotImages);
  kByImages[params.images - 1](params);
}

/// Adds `value` times `count` elements of a padded row, from column x on, to `sums`.
/// The row is null if it lies in the padding.
HWY_INLINE void add_row(const Shape& shape, float value, const float* row, int64_t x, int64_t count,
                        float* HWY_RESTRICT sums) {
  const int64_t stride = shape.stride_w;
  const auto [first, end] = within(x, stride, count, row == nullptr ? 0 : shape.W);
  // Padding matters only to a weight that is not finite.
  if (const float padding = value * 0.0F; padding != 0) {
    std::fill(sums, sums + first, padding);
    std::fill(sums + end, sums + count, padding);
  }
  int64_t i = first;
  for (; stride == 1 && i + kLanes <= end; i += kLanes) {
    const Vector products = hn::MulAdd(hn::Set(kFloats, value), hn::LoadU(kFloats, row + (x + i)),
                                       hn::LoadU(kFloats, sums + i));
    hn::StoreU(products, kFloats, sums + i);
  }
  for (; i < end; ++i) sums[i] += value * row[x + i * stride];
}

/// For any layer: Algorithm 2 on a patch of the output at a time, with no padded copy.
inline void convolve_rows(const DirectParams& params) {
  constexpr int64_t kPatch = 2048;
  const Shape& shape = *params.shape;
  const Csr& csr = *params.csr;
  const int64_t patch_width = std::min(shape.F, kPatch);
  const int64_t patch_height = kPatch / patch_width;
  HWY_ALIGN std::array<float, kPatch> sums;
  for (int64_t m = params.first_filter; m < params.end_filter; ++m) {
    const float* const input =
        params.input + (params.image * shape.C + shape.first_channel(m)) * shape.H * shape.W;
    for (int64_t top = 0; top < shape.E; top += patch_height) {
      for (int64_t left = 0; left < shape.F; left += patch_width) {
        const int64_t height = std::min(patch_height, shape.E - top);
        const int64_t width = std::min(patch_width, shape.F - left);
        std::fill_n(sums.begin(), height * width, 0.0F);
        for (int64_t j = csr.rowptr[m]; j < csr.rowptr[m + 1]; ++j) {
          const Tap tap = shape.tap(csr.colidx[j]);
          const int64_t x = left * shape.stride_w + tap.s * shape.dilation_w - shape.pad_left;
          for (int64_t e = 0; e < height; ++e) {
            const int64_t y = (top + e) * shape.stride_h + tap.r * shape.dilation_h - shape.pad_top;
            const bool inside = y >= 0 && y < shape.H;
            const float* const row = inside ? input + (tap.c * shape.H + y) * shape.W : nullptr;
            add_row(shape, csr.values[j], row, x, width, &sums[e * width]);
          }
        }
        // A patch is whole rows or part of one, so it is contiguous in the output.
        const int64_t first = ((params.image * shape.M + m) * shape.E + top) * shape.F + left;
        for (int64_t i = 0; i < height * width; ++i) {
          params.output[first + i] = params.epilogue.apply(sums[i], m, first + i);
        }
      }
    }
  }
}

}  // namespace escort::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
