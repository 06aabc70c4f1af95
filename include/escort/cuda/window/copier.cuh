// The window kernel's input: from global memory, through registers, to slots in shared memory.
#pragma once

#include <cstdint>

#include "escort/cuda/window/params.cuh"

namespace escort::cuda::window {

/// Moves the input under the block's tiles, Tile::kAhead channels at a time. A thread keeps its
/// cells and steps through the channels, so it checks the borders only once.
template <class Tile>
class Copier {
 public:
  /// Channels on their way. What lies in the border is never fetched, and stays zero.
  struct Load {
    float of[Tile::kAhead][2 * Tile::kCells] = {};
  };

  __device__ __forceinline__ Copier(const Params& params, const Block<Tile>& block) {
#pragma unroll
    for (int k = 0; k < Tile::kCells; ++k) {
      const auto [pair, column] = params.pitch.divide(static_cast<int>(threadIdx.x) + k * kThreads);
      const auto [n, row] = params.period.divide(block.top + 2 * pair);
      const int x = block.left + column - params.pad_left;
      const bool near = n < params.batch - block.image && within(x, params.width);
      const int y = row - params.pad_top;
      inside_[2 * k] = near && within(y, params.height);
      inside_[2 * k + 1] = near && within(y + 1, params.height);
      offsets_[k] = near ? n * params.input_size + y * params.width + x : 0;
    }
    const int group = params.filter_blocks.divide(block.share).quotient;
    source_ = params.tensors.input +
              (int64_t{block.image} * params.input_size + group * params.channels * params.plane);
  }

  /// Starts loading the next channels.
  __device__ __forceinline__ void fetch(const Params& params, Load& load) {
    const float* from[Tile::kAhead][2 * Tile::kCells];
#pragma unroll
    for (int c = 0; c < Tile::kAhead; ++c) {
      const float* channel = source_;
      source_ = element(source_, params.plane);
#pragma unroll
      for (int k = 0; k < Tile::kCells; ++k) from[c][2 * k] = element(channel, offsets_[k]);
    }
#pragma unroll
    for (int c = 0; c < Tile::kAhead; ++c) {
#pragma unroll
      for (int k = 0; k < 2 * Tile::kCells; k += 2)
        from[c][k + 1] = element(from[c][k], params.width);
    }
#pragma unroll
    for (int k = 0; k < 2 * Tile::kCells; ++k) {
      if (!inside_[k]) continue;
#pragma unroll
      for (int c = 0; c < Tile::kAhead; ++c) load.of[c][k] = __ldg(from[c][k]);
    }
  }

  /// Writes a load to consecutive slots. `first` is the thread's first cell in the first of them.
  static __device__ __forceinline__ void store(const Load& load, char* first) {
#pragma unroll
    for (int c = 0; c < Tile::kAhead; ++c) {
#pragma unroll
      for (int k = 0; k < Tile::kCells; ++k) {
        reinterpret_cast<Cell*>(first)[(c * Tile::kCells + k) * kThreads] = {
            {load.of[c][2 * k], load.of[c][2 * k + 1]}};
      }
    }
  }

 private:
  static __device__ __forceinline__ bool within(int place, int size) {
    return static_cast<unsigned>(place) < static_cast<unsigned>(size);
  }

  const float* source_;  ///< The next channel in the block's first image.
  int offsets_[Tile::kCells];
  bool inside_[2 * Tile::kCells];
};

}  // namespace escort::cuda::window
