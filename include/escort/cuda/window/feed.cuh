// The window kernel's weights: a warp reads its crew's nonzeros one at a time.
#pragma once

#include <cstdint>

#include "escort/cuda/window/params.cuh"

namespace escort::cuda::window {

/// Each lane fetches one of the next 32 nonzeros, and posts it in shared memory for the warp. Steps
/// are fetched two refills ahead, and their nonzeros one. The whole warp calls these.
template <class Filter, class Tile>
class Feed {
 public:
  /// The case that follows the last post.
  static constexpr int kRefill = Tile::kSeats * Filter::kTaps;
  static_assert(kRefill <= kCaseMask, "there are too many seats for this filter");
  static_assert(Filter::kTaps > 1, "a filter of one tap would use a window only once");

  /// Starts loading the crew.
  __device__ __forceinline__ Feed(const Params& params, int share) {
    const Crew* crews = params.crews + (share * kWarps + threadIdx.x / kWarpSize);
    const Crew crew = crews[0];
    const unsigned member = crew.first_member + lane();
    const bool seated = member < crews[1].first_member;
    place_ = static_cast<int>(crew.first_step + lane());
    step_ = params.steps[place_];
    if (seated) member_ = params.members[member];
  }

  /// Seats the crew, and starts loading its first nonzeros.
  __device__ __forceinline__ void open(const Params& params) {
    typename Tile::Desk& desk = Tile::desk();
    if (lane() < Tile::kSeats) desk.seats[lane()] = member_;
    if (lane() == 0) desk.posts[kWarpSize] = {kRefill, 0};
    __syncwarp();
    next_ = pinned(desk.posts + kWarpSize);
    const Step step = step_;
    fetch(params, step, desk.seats[step % kMostSeats].begin);
  }

  [[nodiscard]] __device__ __forceinline__ int index() const { return post_.x; }

  /// Leaves the index of a channel's first post with its case alone, and gives the rest.
  __device__ __forceinline__ int open_channel() {
    const int place = kept(post_.x & ~kCaseMask);
    post_.x = kept(post_.x & kCaseMask);
    return place;
  }

  /// Gives the post's value, and starts reading the next post.
  __device__ __forceinline__ float take() {
#ifdef __CUDA_ARCH__
    // The compiler would move the load to after the multiply-adds, as code that all cases share.
    float value = 0;
    auto next = static_cast<unsigned>(__cvta_generic_to_shared(next_));
    asm volatile("mov.b32 %0, %2;\n\tld.shared.v2.b32 {%1, %2}, [%3+8];\n\tadd.s32 %3, %3, 8;"
                 : "=f"(value), "=r"(post_.x), "+r"(post_.y), "+r"(next)
                 :
                 : "memory");
    next_ = static_cast<Nonzero*>(__cvta_shared_to_generic(next));
#else
    const float value = __int_as_float(post_.y);
    post_ = *reinterpret_cast<const int2*>(++next_);
#endif
    return value;
  }

  /// Posts the next 32 nonzeros.
  __device__ __forceinline__ void refill(const Params& params) {
    auto* desk = pinned(reinterpret_cast<typename Tile::Desk*>(next_ - kWarpSize));
    unsigned step = step_;
#ifdef __CUDA_ARCH__
    // The compiler would widen the step where it is fetched, and so wait for it there.
    asm volatile("cvt.u32.u16 %0, %1;" : "=r"(step) : "h"(step_));
#endif
    const auto column = static_cast<unsigned>(nonzero_.index);
    // column / taps. It is exact while their product is below 2^32, as supports() ensures.
    const unsigned channel = __umulhi(column, 0xFFFFFFFFU / Filter::kTaps + 1);
    const unsigned opens = (held_ & kOpensChannel) != 0 ? Tile::kSlotBytes : 0;
    const unsigned seated = held_ % kMostSeats * Filter::kTaps + column;
    const int begin = desk->seats[step % kMostSeats].begin;
    // The case, which is seated - channel x taps, plus (channel + 1) x opens.
    const unsigned index = channel * (opens - Filter::kTaps) + (seated + opens);
    __syncwarp();
    desk->posts[lane()] = {held_ == kLastStep ? kEnd : static_cast<int>(index), nonzero_.value};
    __syncwarp();
    next_ = desk->posts;
    post_ = *reinterpret_cast<const int2*>(next_);
    fetch(params, step, begin);
  }

 private:
  /// The index that follows the last nonzero. No channel reaches it.
  static constexpr int kEnd = 0x7FFFFFFF;

  static __device__ __forceinline__ unsigned lane() { return threadIdx.x % kWarpSize; }

  /// Starts loading a step's nonzero, and the lane's next step. Steps past the crew's last lead
  /// anywhere among the nonzeros, and are never summed.
  __device__ __forceinline__ void fetch(const Params& params, unsigned step, int begin) {
    held_ = step;
    place_ += kWarpSize;
    const auto at = static_cast<int>(min(begin + step / kPlaceUnit, params.spare));
    const Step* next_step = element(params.steps, place_);
    const int2* next_nonzero = element(reinterpret_cast<const int2*>(params.nonzeros), at);
    step_ = __ldg(next_step);
    const int2 bits = __ldg(next_nonzero);
    nonzero_ = {bits.x, __int_as_float(bits.y)};
  }

  Member member_{-1, 0};
  int place_;
  Step step_;
  unsigned held_ = 0;  ///< The step of nonzero_.
  Nonzero nonzero_{};
  int2 post_{kRefill, 0};
  Nonzero* next_ = nullptr;  ///< Where post_ was read.
};

}  // namespace escort::cuda::window
