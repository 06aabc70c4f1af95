// Runs a block's threads as fibers, and gives them barriers and warp-wide exchanges.
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <boost/context/detail/fcontext.hpp>
#include <new>

#include "internal.hpp"

uint3 threadIdx, blockIdx;
dim3 blockDim, gridDim;

namespace escort::cuda {

/// What shared_memory() declares. The part that a launch did not ask for is off limits.
/// It is initialised at run time because, under some flags, GCC calls the initialiser of a
/// thread_local that is declared inside a function without checking that there is one.
thread_local float4 dynamic_shared[3 * emulator::detail::kMaxSharedBytes / sizeof(float4)] = {
    {static_cast<float>(emulator::settings().devices), 0, 0, 0}};

}  // namespace escort::cuda

namespace escort::emulator::detail {
namespace {

// Boost's fiber class would unwind a kernel that is abandoned at a barrier. These just drop it.
using boost::context::detail::fcontext_t;
using boost::context::detail::jump_fcontext;
using boost::context::detail::make_fcontext;
using boost::context::detail::transfer_t;

constexpr size_t kStackBytes = size_t{128} * 1024;
constexpr size_t kGuardBytes = size_t{64} * 1024;

/// A stack that runs one CUDA thread after another, for as long as the process lives.
struct Fiber {
  char* stack = nullptr;
  fcontext_t context = nullptr;
};

enum class State { kReady, kAtWarp, kAtBlock, kDone };

struct Thread {
  State state;
  uint3 index;
  Fiber* fiber;  ///< Null until it starts.
  const char* file;
  int line;
  unsigned mask;
  uint64_t offer;
  int source;
  Exchanged result;
};

class Scheduler {
 public:
  std::string run_block(const std::function<void()>& body) {
    body_ = &body;
    reset_threads();
    const int warps = (count_ + warpSize - 1) / warpSize;
    do {
      for (int i = 0; i < warps && failure_.empty(); ++i) run_warp(in_order(i, warps));
    } while (failure_.empty() && release_block());
    if (!failure_.empty()) abandon_fibers();
    return std::exchange(failure_, {});
  }

  Thread& current() { return threads_[current_]; }
  [[nodiscard]] int lane() const { return current_ % warpSize; }

  /// Returns to the scheduler, from a fiber.
  void suspend(State state) {
    current().state = state;
    void* fake_stack = nullptr;
    __sanitizer_start_switch_fiber(&fake_stack, home_stack_, home_bytes_);
    home_ = jump_fcontext(home_, nullptr).fctx;
    __sanitizer_finish_switch_fiber(fake_stack, &home_stack_, &home_bytes_);
  }

 private:
  static int in_order(int i, int count) {
    return settings().order == Order::kAscending ? i : count - 1 - i;
  }

  void reset_threads() {
    count_ = 0;
    for (unsigned z = 0; z < blockDim.z; ++z) {
      for (unsigned y = 0; y < blockDim.y; ++y) {
        for (unsigned x = 0; x < blockDim.x; ++x) {
          Thread& thread = threads_[count_++];
          thread.state = State::kReady;
          thread.index = {x, y, z};
          thread.fiber = nullptr;
        }
      }
    }
  }

  [[noreturn]] static void fiber_main(transfer_t from) {
    auto& self = *static_cast<Scheduler*>(from.data);
    self.home_ = from.fctx;
    __sanitizer_finish_switch_fiber(nullptr, &self.home_stack_, &self.home_bytes_);
    for (;;) {
      (*self.body_)();
      self.suspend(State::kDone);
    }
  }

  Fiber* take_fiber() {
    if (idle_count_ > 0) return idle_[--idle_count_];
    Fiber& fiber = fibers_[made_++];
    if (fiber.stack == nullptr) {
      void* pages = mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      if (pages == MAP_FAILED || mprotect(pages, kGuardBytes, PROT_NONE) != 0) {
        throw std::bad_alloc();
      }
      fiber.stack = static_cast<char*>(pages) + kGuardBytes;
    }
    // Stacks that all began at the same place in a page would fight over the same cache sets.
    const size_t bytes = kStackBytes - size_t{576} * (made_ % 64);
    fiber.context = make_fcontext(fiber.stack + bytes, bytes, fiber_main);
    return &fiber;
  }

  void abandon_fibers() {
    for (int i = 0; i < made_; ++i) __asan_unpoison_memory_region(fibers_[i].stack, kStackBytes);
    made_ = idle_count_ = 0;
  }

  void resume(int id) {
    current_ = id;
    Thread& thread = current();
    threadIdx = thread.index;
    if (thread.fiber == nullptr) thread.fiber = take_fiber();
    void* fake_stack = nullptr;
    __sanitizer_start_switch_fiber(&fake_stack, thread.fiber->stack, kStackBytes);
    thread.fiber->context = jump_fcontext(thread.fiber->context, this).fctx;
    __sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr);
    if (thread.state == State::kDone) idle_[idle_count_++] = thread.fiber;
  }

  /// Runs a warp until each of its threads has ended or waits for the block.
  void run_warp(int warp) {
    const int first = warp * warpSize;
    const int lanes = std::min(warpSize, count_ - first);
    do {
      for (int i = 0; i < lanes; ++i) {
        const int id = first + in_order(i, lanes);
        if (threads_[id].state == State::kReady) resume(id);
      }
    } while (release_lanes(&threads_[first], lanes));
  }

  /// Completes each exchange whose lanes have all arrived. Lanes that have ended do not count.
  bool release_lanes(Thread* warp, int lanes) {
    unsigned waiting = 0;
    unsigned live = 0;
    for (int i = 0; i < lanes; ++i) {
      if (warp[i].state == State::kAtWarp) waiting |= 1U << i;
      if (warp[i].state != State::kDone) live |= 1U << i;
    }
    bool released = false;
    for (int i = 0; i < lanes; ++i) {
      if (warp[i].state != State::kAtWarp) continue;
      const unsigned group = warp[i].mask & live;
      if ((group >> i & 1) != 0 && (group & ~waiting) == 0 && exchange(warp, group, warp[i].mask)) {
        waiting &= ~group;
        released = true;
      }
    }
    if (waiting != 0 && !released) {
      failure_ = "a warp-wide call was reached by only some of the lanes that its mask names";
    }
    return released;
  }

  static bool exchange(Thread* warp, unsigned group, unsigned mask) {
    unsigned ballot = 0;
    for (unsigned rest = group; rest != 0; rest &= rest - 1) {
      const int i = __builtin_ctz(rest);
      if (warp[i].mask != mask) return false;
      if (warp[i].offer != 0) ballot |= 1U << i;
    }
    for (unsigned rest = group; rest != 0; rest &= rest - 1) {
      Thread& thread = warp[__builtin_ctz(rest)];
      const bool present = (group >> thread.source & 1) != 0;
      thread.result = {present ? warp[thread.source].offer : kPoison * 0x100000001U, ballot};
      thread.state = State::kReady;
    }
    return true;
  }

  /// Opens the barrier, or returns false if every thread has ended or the barrier is divergent.
  bool release_block() {
    const auto end = threads_.begin() + count_;
    const auto waiter = std::find_if(threads_.begin(), end, [](const Thread& thread) {
      return thread.state == State::kAtBlock;
    });
    if (waiter == end) return false;
    for (int id = 0; id < count_; ++id) {
      Thread& thread = threads_[id];
      if (thread.state != State::kAtBlock || thread.line != waiter->line) {
        failure_ = "thread " + std::to_string(id) + " did not reach the __syncthreads() at " +
                   waiter->file + ":" + std::to_string(waiter->line);
        return false;
      }
      thread.state = State::kReady;
    }
    return true;
  }

  std::array<Thread, kMaxThreads> threads_{};
  int count_ = 0;
  int current_ = 0;
  std::array<Fiber, kMaxThreads> fibers_{};
  std::array<Fiber*, kMaxThreads> idle_{};
  int made_ = 0;
  int idle_count_ = 0;
  const std::function<void()>* body_ = nullptr;
  fcontext_t home_ = nullptr;
  const void* home_stack_ = nullptr;
  size_t home_bytes_ = 0;
  std::string failure_;
};

Scheduler scheduler;

}  // namespace

void block_barrier(const char* file, int line) {
  scheduler.current().file = file;
  scheduler.current().line = line;
  scheduler.suspend(State::kAtBlock);
}

Exchanged warp_exchange(unsigned mask, uint64_t offer, int source) {
  Thread& thread = scheduler.current();
  thread.mask = mask;
  thread.offer = offer;
  thread.source = source % warpSize;
  scheduler.suspend(State::kAtWarp);
  return thread.result;
}

int lane() { return scheduler.lane(); }

std::string run_grid(const Grid& grid, const std::function<void()>& thread) {
  gridDim = grid.blocks;
  blockDim = grid.threads;
  auto* shared = reinterpret_cast<char*>(cuda::dynamic_shared);
  __asan_poison_memory_region(shared + grid.shared_bytes,
                              sizeof(cuda::dynamic_shared) - grid.shared_bytes);

  const int64_t blocks = int64_t{gridDim.x} * gridDim.y * gridDim.z;
  const int64_t limit = settings().last_blocks;
  const int64_t count = limit > 0 ? std::min(limit, blocks) : blocks;
  std::string failure;
  for (int64_t i = 0; i < count && failure.empty(); ++i) {
    const int64_t id = settings().order == Order::kAscending ? blocks - count + i : blocks - 1 - i;
    blockIdx = {static_cast<unsigned>(id % gridDim.x),
                static_cast<unsigned>(id / gridDim.x % gridDim.y),
                static_cast<unsigned>(id / gridDim.x / gridDim.y)};
    poison(shared, grid.shared_bytes);
    failure = scheduler.run_block(thread);
  }
  __asan_unpoison_memory_region(shared, sizeof(cuda::dynamic_shared));
  return failure;
}

}  // namespace escort::emulator::detail
