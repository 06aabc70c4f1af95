// The window kernel's output. Neighbouring lanes hold tiles, not neighbouring pixels, so a warp
// passes each filter's sums through a slot of the ring, and stores them row by row.
#pragma once

#include <cstdint>

#include "escort/cuda/window/sums.cuh"

namespace escort::cuda::window {

/// A table in shared memory of where each float of a slot lies in the output, counted from the
/// block's first image. One that is no pixel has -1.
template <class Tile>
class PixelTable {
 public:
  /// The whole block calls this, once it is done with the ring.
  static __device__ __forceinline__ void fill(const Params& params, const Block<Tile>& block) {
#pragma unroll
    for (int k = 0; k < kFloats; k += kThreads) {
      const int i = k + static_cast<int>(threadIdx.x);
      const auto [row, column] = params.output_pitch.divide(i);
      const auto [n, y] = params.period.divide(block.top + row);
      const int x = block.left + column;
      const bool real = row < params.down * Tile::kRows && column < params.band_width &&
                        block.image + n < params.batch && y < params.output_height &&
                        x < params.output_width;
      table()[i] = real ? n * params.output_size + y * params.output_width + x : -1;
    }
  }

  /// Adds the residual to the sums in `slot`, applies the activation, and stores them from `plane`
  /// on.
  static __device__ __forceinline__ void store(const Params& params, const float* slot,
                                               int64_t plane) {
    const Epilogue& epilogue = params.tensors.epilogue;
    const int end = params.down * Tile::kRows * params.output_pitch.value();
#pragma unroll 1
    for (auto i = static_cast<int>(threadIdx.x % kWarpSize); i < end; i += kBatch * kWarpSize) {
      int places[kBatch];
      float values[kBatch];
#pragma unroll
      for (int k = 0; k < kBatch; ++k) places[k] = table()[i + k * kWarpSize];
#pragma unroll
      for (int k = 0; k < kBatch; ++k) values[k] = slot[i + k * kWarpSize];
      // The residual may be the output, so its loads overlap only if they come before the stores.
      if (epilogue.residual != nullptr) {
        const float* residual = epilogue.residual + plane;
        float added[kBatch];
#pragma unroll
        for (int k = 0; k < kBatch; ++k) added[k] = places[k] < 0 ? 0 : residual[places[k]];
#pragma unroll
        for (int k = 0; k < kBatch; ++k) values[k] += added[k];
      }
      if (params.clamps) {
#pragma unroll
        for (int k = 0; k < kBatch; ++k) values[k] = activate(epilogue, values[k]);
      }
      float* targets[kBatch];
#pragma unroll
      for (int k = 0; k < kBatch; ++k)
        targets[k] = element(params.tensors.output + plane, places[k]);
#pragma unroll
      for (int k = 0; k < kBatch; ++k) {
        if (places[k] >= 0) __stwb(targets[k], values[k]);
      }
    }
  }

 private:
  static constexpr int kFloats = Tile::kSlotBytes / sizeof(float);
  static constexpr int kBatch = 16;
  static_assert(kFloats % (kBatch * kWarpSize) == 0, "a slot is read in whole batches");

  static __device__ __forceinline__ int* table() {
    return reinterpret_cast<int*>(Tile::ring() + kWarps * Tile::kSlotBytes);
  }
};

/// Finishes and stores the block's sums. The whole block calls this.
template <class Filter, class Tile>
__device__ __forceinline__ void store_sums(const Params& params, const Sums<Filter, Tile>& sums) {
  const Block<Tile> block(params);
  __syncthreads();
  PixelTable<Tile>::fill(params, block);
  __syncthreads();
  const unsigned warp = threadIdx.x / kWarpSize;
  auto* slot = reinterpret_cast<float*>(Tile::ring() + warp * Tile::kSlotBytes);
  const auto [down, across] = tile_of_lane(params);
  float* rows[Tile::kRows];
#pragma unroll
  for (int y = 0; y < Tile::kRows; ++y) {
    rows[y] = pinned(slot + (down * Tile::kRows + y) * params.output_pitch.value() +
                     across * Tile::kColumns);
  }
#pragma unroll 1
  for (int seat = 0; seat < Tile::kSeats; ++seat) {
    const int filter = Tile::desk().seats[seat].filter;
    if (filter < 0) break;
    sums.write(seat, rows);
    __syncwarp();
    PixelTable<Tile>::store(params, slot,
                            int64_t{block.image} * params.output_size +
                                filter * params.output_height * params.output_width);
    __syncwarp();
  }
}

}  // namespace escort::cuda::window
