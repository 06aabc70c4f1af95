// What each SIMD kernel is given. Nothing here depends on the instruction set.
#pragma once

#include <cstdint>

#include "escort/cpu/lookups.hpp"
#include "escort/cpu/quads.hpp"
#include "escort/cpu/schedule.hpp"
#include "escort/cpu/streams.hpp"
#include "escort/cpu/sweep.hpp"
#include "escort/cpu/tiling.hpp"
#include "escort/csr.hpp"
#include "escort/epilogue.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// Channels that are packed together share the decoding of each piece.
inline constexpr int kPackedAtOnce = 4;

/// Copies a tile's input from some channels into the panel.
struct PackParams {
  const float* input;
  int64_t plane;   ///< H x W.
  int64_t stride;  ///< Between the elements of neighbouring lanes.
  const int32_t* channels;
  int64_t channel_count;
  const Piece* pieces;
  int64_t piece_count;
  bool one_run;  ///< Whether a channel's panel is one stretch of its plane.
  float* panel;  ///< Aligned.
  int64_t channel_vectors;
  PacedSweep* sweep;  ///< Or null.
  /// The floats around `input` that exist, so that a load need not mask its unwanted lanes.
  int64_t readable_begin = 0, readable_end = 0;
};

/// Finishes a tile's sums and writes them to the output.
struct StoreParams {
  float* output;
  int64_t plane;  ///< E x F.
  Epilogue epilogue;
  const Piece* pieces;
  int64_t piece_count;
  bool piece_per_vector;  ///< Then the tile can be stored straight from its registers.
  bool one_run;           ///< And then with no masks.
};

/// Adds one block's products to one chunk's sums.
struct TileParams {
  const float* panel;
  const Visit* visits;  ///< The copy kernel's.
  const Visit* visits_end;
  const uint16_t* lengths;  ///< The slide kernel's: `columns` for each filter.
  int64_t columns;
  const uint16_t* offsets;
  const float* values;
  float* sums;  ///< Aligned; holds a tile for each filter between blocks.
  bool first_block;
  const StoreParams* store;  ///< Null but in the last block.
  int64_t first_filter, filters;
  PacedSweep* sweep;  ///< Or null.
};

/// The most images that the dot kernel takes at once. The rows kernel takes one.
inline constexpr int64_t kDotImages = 4;

/// Computes filters [first_filter, end_filter) of some images straight from the CSR matrix.
struct DirectParams {
  const Shape* shape;
  const Csr* csr;
  const float* input;
  Epilogue epilogue;
  float* output;
  int64_t image, images;
  int64_t first_filter, end_filter;
};

/// Pixels of the output of one group, as Streams describes.
struct Range {
  int64_t image, group;
  int64_t y, x;
  int64_t rows, columns;
};

/// Computes one range, in filters [first_filter, end_filter) of its group.
struct StreamParams {
  const Shape* shape;
  const Csr* csr;
  const Streams* streams;
  const float* input;
  Epilogue epilogue;
  float* output;
  float* scratch;  ///< Of Streams::scratch_bytes().
  Range range;
  int64_t first_filter, end_filter;
  bool past_caches;  ///< Whether to write straight to memory. The residual is not the output then.
};

/// Computes bundles [first_bundle, end_bundle) of at most Meetings::images images.
struct LookupParams {
  const Lookups* lookups;
  const float* input;
  Epilogue epilogue;
  float* output;
  float* scratch;  ///< Aligned, of Lookups::scratch_bytes().
  int64_t image, images;
  int64_t first_bundle, end_bundle;
};

/// Copies consecutive channels of one image into the quad kernel's panel.
struct PickParams {
  const PlaneLayout* layout;
  const float* input;
  int64_t plane;  ///< H x W.
  int64_t channels;
  float* panel;  ///< Aligned.
};

/// Computes some quads on one band of one image, from one block of channels.
struct QuadParams {
  const float* panel;
  const float* last_vectors;  ///< The panel, moved on by Band::last_vector.
  const Quad* quads;
  const Quad* quads_end;
  const uint16_t* offsets;
  const float* values;
  Epilogue epilogue;  ///< Its residual starts at the band, in this image's first filter,
  float* output;      ///< and so does this.
  int64_t plane;      ///< E x F.
  int64_t pixels;     ///< Of the band.
};

}  // namespace escort::cpu
