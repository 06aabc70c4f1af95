// The window kernel's stage: half of a ring of channels is summed while the other half is filled.
#pragma once

#include "escort/cuda/window/copier.cuh"

namespace escort::cuda::window {

/// A place is a number of bytes in a ring that never wraps. The whole block calls these.
template <class Tile>
class Ring {
 public:
  /// Starts loading the first half.
  __device__ __forceinline__ Ring(const Params& params, const Block<Tile>& block)
      : copier_(params, block) {
#pragma unroll
    for (int c = 0; c < kLongestChunk; c += Tile::kAhead) {
      if (c < min(params.chunk, params.channels)) copier_.fetch(params, first_[c / Tile::kAhead]);
    }
    if (params.chunk < params.channels) copier_.fetch(params, load_);
  }

  /// Writes the first half.
  __device__ __forceinline__ void open(const Params& params) {
    char* first = pinned(Tile::ring() + threadIdx.x * kCellBytes);
#pragma unroll
    for (int c = 0; c < kLongestChunk; c += Tile::kAhead) {
      if (c < params.chunk) copier_.store(first_[c / Tile::kAhead], first + c * Tile::kSlotBytes);
    }
    target_ = first + params.half_ring;
    const auto [y, x] = tile_of_lane<Tile>(params);
    const int cell = y * (Tile::kRows / 2) * params.pitch.value() + x * Tile::kColumns;
    corner_ = pinned(Tile::ring() + (cell * kCellBytes + 2 * params.half_ring - Tile::kSlotBytes));
  }

  /// Copies and waits until the channel that ends at `place` is staged. Gives false if there is
  /// none.
  __device__ __forceinline__ bool reach(const Params& params, int place) {
    constexpr int kStep = Tile::kAhead * Tile::kSlotBytes;
#pragma unroll 1
    while (place > ready_) {
      const bool stores = ready_ < params.stored_until;
      const bool fetches = ready_ < params.fetched_until;
      if (ready_ == barrier_ && !swap_halves(params)) return false;
      ready_ = kept(ready_ + kStep);
      if (!stores) continue;
      copier_.store(load_, target_);
      target_ = pinned(target_ + kStep);
      if (fetches) copier_.fetch(params, load_);
    }
    return true;
  }

  /// Where the thread's window begins, in the channel that ends at `place`.
  [[nodiscard]] __device__ __forceinline__ const char* corner(int place) const {
    return corner_ + place;
  }

 private:
  using Load = typename Copier<Tile>::Load;
  static constexpr int kLongestChunk = Tile::shape().longest_chunk();

  __device__ __forceinline__ bool swap_halves(const Params& params) {
    const int end = kept(params.all_channels);
    const int half = kept(params.half_ring);
    if (ready_ == end) return false;
    __syncthreads();
    barrier_ = min(barrier_ + half, end);
    sums_first_half_ = !sums_first_half_;
    // Whichever of the two comes back to the first half wraps.
    corner_ = pinned(corner_ - (sums_first_half_ ? 2 * half : 0));
    target_ = pinned(target_ - (sums_first_half_ ? 0 : 2 * half));
    return true;
  }

  Copier<Tile> copier_;
  Load first_[kLongestChunk / Tile::kAhead];
  Load load_;
  char* target_ = nullptr;        ///< The thread's first cell in the next slot to fill.
  const char* corner_ = nullptr;  ///< Moves back whenever the ring wraps.
  int ready_ = 0;                 ///< The end of the channels that may be summed.
  int barrier_ = 0;               ///< What ready_ is at the next barrier.
  bool sums_first_half_ = false;
};

}  // namespace escort::cuda::window
