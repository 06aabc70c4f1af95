// The sizes of this CPU's caches.
#pragma once

#include <cstdint>

namespace escort::cpu {

/// Of a core's first cache for data.
int64_t l1_bytes();

/// The most that a call's tensors may take and still be expected in a cache when it ends.
int64_t lasting_bytes();

}  // namespace escort::cpu
