// Seeded random layers, varied enough to reach every kernel and each of its edges.
#pragma once

#include <cstdint>

#include "layer/harness.hpp"

namespace escort::test {

struct RandomCall {
  Call call;
  /// The same weights with columns shuffled, some split into duplicates, and zeros among them.
  Csr untidy;
  bool from_dense;
  Placement placement;
  int threads;
};

/// Backbone layers are 3x3 or 5x5 with many filters. Some kernels take no others.
enum class Layers { kAny, kBackbone };

/// `work` bounds the multiply-adds, and in proportion the tensors, of most layers.
RandomCall random_call(uint64_t seed, int64_t work, Layers layers = Layers::kAny);

}  // namespace escort::test
