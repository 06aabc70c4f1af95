#include "cpu/caches.hpp"

#include <unistd.h>

#include <algorithm>
#include <fstream>

namespace escort::cpu {

int64_t l1_bytes() {
  constexpr int64_t kUsual = 32 << 10;
#ifdef _SC_LEVEL1_DCACHE_SIZE
  static const int64_t bytes =
      std::clamp<int64_t>(sysconf(_SC_LEVEL1_DCACHE_SIZE), kUsual, 4 * kUsual);
  return bytes;
#else
  return kUsual;
#endif
}

int64_t lasting_bytes() {
  static const int64_t bytes = [] {
    // Others use a cache that is larger than this too.
    constexpr int64_t kMost = 32 << 20;
    // On AMD's CPUs, sysconf() adds up caches of which a core can use only one.
    int64_t kibibytes = 0;
    std::ifstream("/sys/devices/system/cpu/cpu0/cache/index3/size") >> kibibytes;
    return kibibytes > 0 ? std::min(kMost, kibibytes * 1024 * 3 / 4) : kMost;
  }();
  return bytes;
}

}  // namespace escort::cpu
