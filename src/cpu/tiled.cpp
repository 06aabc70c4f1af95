// Runs a tile kernel: shares tiles and chunks among threads, and packs and computes each block.
#include <algorithm>
#include <cmath>
#include <optional>

#include "cpu/forward.hpp"
#include "cpu/striping.hpp"

namespace escort::cpu {
namespace {

/// A place in the work, which runs tile by tile, and chunk by chunk within a tile.
struct Position {
  int64_t tile;
  int64_t chunk;
};

/// Consecutive tiles, and the chunks that they run.
struct Stripe {
  int64_t first_tile, tile_count;
  int64_t first_chunk, end_chunk;
  std::array<PlacedTile, kMaxStripeTiles> tiles;
};

/// One block of channels for a stripe and a pass: chunks of one section whose sums fit the scratch
/// memory.
struct Stage {
  const Stripe* stripe;
  const Section* section;
  int64_t first_chunk, end_chunk;
  int64_t first_filter, filters;
  int64_t part, block;

  /// In Schedule::channels.
  [[nodiscard]] int64_t first_channel() const {
    return section->first_channel + block * section->block_channels;
  }
  [[nodiscard]] int64_t channels() const {
    return std::min<int64_t>(section->block_channels,
                             section->channels - block * section->block_channels);
  }
  [[nodiscard]] int64_t cursor(int64_t chunk) const {
    return section->first_cursor + (part * section->blocks + block) * section->chunks + chunk -
           section->first_chunk;
  }
};

class TiledCall {
 public:
  TiledCall(const Kernels& kernels, const Shape& shape, const Schedule& schedule,
            const Forward& call)
      : kernels_(kernels),
        shape_(shape),
        schedule_(schedule),
        call_(call),
        tile_shape_(schedule.blocking.tile),
        tiling_(shape, tile_shape_, kernels.lanes, call.batch),
        striping_(choose_striping(shape, schedule, call.batch)),
        scratch_(shape, schedule) {}

  void run(Team& team) const {
    const double entries =
        static_cast<double>(schedule_.values.size()) + real(4 * shape_.M + shape_.C);
    const double cycles = real(tiling_.tiles()) * entries * (1 + tile_shape_.vectors());
    const int64_t spans = team.spans(cycles, tiling_.tiles());
    team.run(spans, [&](int64_t span, std::byte* scratch) {
      run_span(position(span, spans), position(span + 1, spans), scratch);
    });
  }

 private:
  /// Where span `span` of `spans` equal ones starts.
  [[nodiscard]] Position position(int64_t span, int64_t spans) const {
    if (span == spans) return {tiling_.tiles(), 0};
    const double tile = tiling_.tiles_in(real(span) / real(spans));
    const double share = tile - std::floor(tile);
    const auto& chunks = schedule_.chunks;
    // The first chunk whose middle lies past the share.
    const auto chunk = std::partition_point(chunks.begin(), chunks.end(), [&](const Chunk& each) {
      const float end = &each == &chunks.back() ? 1.0F : (&each)[1].work_before;
      return (each.work_before + end) / 2 < share;
    });
    return {static_cast<int64_t>(tile), chunk - chunks.begin()};
  }

  void run_span(Position at, Position end, std::byte* scratch) const {
    // A stage must know the next, which may lie in the next stripe.
    std::array<Stripe, 2> stripes;  // NOLINT(*-member-init): filled before it is read.
    int64_t turn = 0;
    auto* const pieces = reinterpret_cast<Piece*>(scratch + scratch_.pieces);
    Placer placer(shape_, schedule_, tiling_, call_, pieces + 2 * scratch_.stripe_pieces);
    const auto next_stripe = [&]() -> std::optional<Stage> {
      turn = 1 - turn;
      Stripe& stripe = stripes[turn];
      if (!take(at, end, stripe)) return std::nullopt;
      Piece* room = pieces + turn * scratch_.stripe_pieces;
      for (int64_t i = 0; i < stripe.tile_count; ++i) {
        placer.place(stripe.first_tile + i, room, stripe.tiles[i]);
      }
      return first_stage(stripe, stripe.first_chunk);
    };

    Route route;  // NOLINT(*-member-init)
    for (std::optional<Stage> stage = next_stripe(), next; stage; stage = next) {
      next = stage;
      if (stage->block + 1 < stage->section->blocks) {
        ++next->block;
      } else if (stage->part + 1 < schedule_.blocking.parts) {
        ++next->part;
        next->block = 0;
      } else if (stage->end_chunk < stage->stripe->end_chunk) {
        next = first_stage(*stage->stripe, stage->end_chunk);
      } else {
        next = next_stripe();
      }
      route.clear();
      if (next && next->part == 0) {
        if (striping_.sweeps_input) add_input(*next, route);
        if (striping_.sweeps_output) add_output(*next, route);
      }
      if (route.empty()) {
        run_stage(*stage, nullptr, scratch);
      } else {
        PacedSweep sweep = route.pace(workload(*stage));
        run_stage(*stage, &sweep, scratch);
      }
    }
  }

  /// Takes a stripe off the front of [at, end), if any work is left. A tile that is shared with
  /// another span is a stripe of its own.
  bool take(Position& at, Position end, Stripe& stripe) const {
    const auto chunks = static_cast<int64_t>(schedule_.chunks.size());
    if (at.chunk == chunks) at = {at.tile + 1, 0};
    stripe.first_tile = at.tile;
    stripe.first_chunk = at.chunk;
    stripe.end_chunk = at.tile == end.tile ? end.chunk : chunks;
    if (at.tile > end.tile || stripe.first_chunk >= stripe.end_chunk) return false;
    const bool whole = at.chunk == 0 && at.tile < end.tile;
    stripe.tile_count = whole ? std::min(striping_.tiles, end.tile - at.tile) : 1;
    at = {at.tile + stripe.tile_count, 0};
    return true;
  }

  /// Of the pass that starts at this chunk.
  [[nodiscard]] Stage first_stage(const Stripe& stripe, int64_t first_chunk) const {
    const Chunk& first = schedule_.chunks[first_chunk];
    int64_t filters = first.filters;
    int64_t stop = first_chunk + 1;
    for (; stop < stripe.end_chunk; ++stop) {
      const Chunk& next = schedule_.chunks[stop];
      if (next.section != first.section || filters + next.filters > striping_.pass_filters) break;
      filters += next.filters;
    }
    const Section* const section = &schedule_.sections[first.section];
    return {&stripe, section, first_chunk, stop, first.first_filter, filters, 0, 0};
  }

  /// Adds the stage's input, unless an earlier pass has read it or most of its planes are unused.
  void add_input(const Stage& stage, Route& route) const {
    const Stripe& stripe = *stage.stripe;
    const int32_t* const channels = schedule_.channels.data() + stage.first_channel();
    const int64_t count = stage.channels();
    const int64_t first_pass = std::max<int64_t>(stripe.first_chunk, stage.section->first_chunk);
    if (stage.first_chunk != first_pass || count == 0 ||
        channels[count - 1] - channels[0] >= 2 * count)
      return;
    // A window reaches below and to the right of its output.
    const int64_t below =
        std::clamp<int64_t>(shape_.window_height() - 1 - shape_.pad_top, 0, shape_.H);
    const int64_t right =
        std::clamp<int64_t>(shape_.window_width() - 1 - shape_.pad_left, 0, shape_.W);
    add_planes(stripe, {call_.input, shape_.C, shape_.H * shape_.W}, below * shape_.W + right,
               channels[0], channels[count - 1] + 1, route);
  }

  /// Adds the stage's share of what its pass's last block will store.
  void add_output(const Stage& stage, Route& route) const {
    const auto filter = [&](int64_t block) {
      return stage.first_filter + stage.filters * block / stage.section->blocks;
    };
    const auto add = [&](const float* data) {
      add_planes(*stage.stripe, {data, shape_.M, shape_.E * shape_.F}, 0, filter(stage.block),
                 filter(stage.block + 1), route);
    };
    add(call_.output);
    const float* const residual = call_.epilogue.residual;
    if (residual != nullptr && residual != call_.output) add(residual);
  }

  /// Adds the stripe's part of planes [first, stop), moved on by `lead` pixels.
  void add_planes(const Stripe& stripe, const Route::Tensor& tensor, int64_t lead, int64_t first,
                  int64_t stop, Route& route) const {
    const double begin = tiling_.share_before(stripe.first_tile);
    const double end = tiling_.share_before(stripe.first_tile + stripe.tile_count);
    const int64_t pixels = call_.batch * tensor.plane;
    const auto pixel = [&](double share) {
      return std::min<int64_t>(pixels, std::llround(share * real(pixels)) + lead);
    };
    if (!cuts_bands(shape_, schedule_))
      return route.add(tensor, pixel(begin), pixel(end), first, stop);

    // The tiles of a band take turns to fetch all of the next band, in some of the planes.
    const double bands = real(call_.batch * shape_.E) / tile_shape_.rows;
    for (auto band = static_cast<int64_t>(begin * bands); real(band) < end * bands; ++band) {
      const auto plane = [&](double share) {
        const double within = std::clamp(share * bands - real(band), 0.0, 1.0);
        return first + std::llround(within * real(stop - first));
      };
      route.add(tensor, pixel(real(band + 1) / bands), pixel(real(band + 2) / bands), plane(begin),
                plane(end));
    }
  }

  [[nodiscard]] Workload workload(const Stage& stage) const {
    constexpr double kPairsAnEntry = 0.48;  // A few nonzeros have no partner.
    const Cursor& begin = schedule_.cursors[stage.cursor(stage.first_chunk)];
    const Cursor& end = schedule_.cursors[stage.cursor(stage.end_chunk)];
    const bool copies = tile_shape_.family == Family::kCopy;
    const double tiles = real(stage.stripe->tile_count);
    const int64_t packs = stage.channels() / kPackedAtOnce * schedule_.channel_vectors;
    return {tiles * real(packs),
            tiles * real(copies ? 2 * (end.visit - begin.visit) : stage.filters),
            copies && tile_shape_.vectors() > kMaxShortVectors
                ? tiles * kPairsAnEntry * real(end.entry - begin.entry)
                : 0,
            tile_shape_.vectors()};
  }

  void run_stage(const Stage& stage, PacedSweep* sweep, std::byte* scratch) const {
    auto* const panel = reinterpret_cast<float*>(scratch);
    TileParams params{};
    params.panel = panel;
    params.columns = halo_lanes(shape_, tile_shape_.family) + 1;
    params.sweep = sweep;
    auto* sums = reinterpret_cast<float*>(scratch + scratch_.sums);
    const bool stores =
        stage.part == schedule_.blocking.parts - 1 && stage.block == stage.section->blocks - 1;
    for (int64_t i = 0; i < stage.stripe->tile_count; ++i) {
      const PlacedTile& tile = stage.stripe->tiles[i];
      params.sums = sums;
      sums += stage.filters * tile.vectors * kernels_.lanes;
      if ((tile.parts >> stage.part & 1U) == 0) continue;
      const Piece* const inputs = tile.inputs[stage.part];
      const int64_t before = tile.input - call_.input;
      kernels_.pack({tile.input, shape_.H * shape_.W, shape_.stride_w,
                     schedule_.channels.data() + stage.first_channel(), stage.channels(), inputs,
                     tile.inputs[stage.part + 1] - inputs, tile.one_run, panel,
                     schedule_.channel_vectors, sweep, -before,
                     call_.batch * shape_.input_size() - before});

      params.first_block = stage.block == 0 && stage.part == __builtin_ctz(tile.parts);
      params.store = stores ? &tile.store : nullptr;
      for (int64_t chunk = stage.first_chunk; chunk < stage.end_chunk; ++chunk) {
        const Cursor* const cursor = &schedule_.cursors[stage.cursor(chunk)];
        if (tile_shape_.family == Family::kCopy) {
          params.visits = schedule_.visits.data() + cursor[0].visit;
          params.visits_end = schedule_.visits.data() + cursor[1].visit;
        } else {
          params.lengths = schedule_.lengths.data() + cursor->visit;
        }
        params.offsets = schedule_.offsets.data() + cursor->entry;
        params.values = schedule_.values.data() + cursor->entry;
        params.first_filter = schedule_.chunks[chunk].first_filter;
        params.filters = schedule_.chunks[chunk].filters;
        kernels_.tile(tile_shape_.family, tile.vectors)(params);
        params.sums += params.filters * tile.vectors * kernels_.lanes;
      }
    }
  }

  const Kernels& kernels_;
  const Shape& shape_;
  const Schedule& schedule_;
  const Forward& call_;
  TileShape tile_shape_;
  Tiling tiling_;
  Striping striping_;
  ScratchLayout scratch_;
};

}  // namespace

int64_t scratch_bytes(const Shape& shape, const Schedule& schedule) {
  return ScratchLayout(shape, schedule).bytes;
}

void forward_tiles(const Kernels& kernels, const Shape& shape, const Schedule& schedule,
                   const Forward& call, Team& team) {
  TiledCall(kernels, shape, schedule, call).run(team);
}

}  // namespace escort::cpu
