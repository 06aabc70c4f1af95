// How a batch's output is cut into tiles, and where each lane of a tile lies in the tensors.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>
#include <vector>

#include "escort/cpu/panel.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

/// Estimates of time and shares of work are real numbers.
constexpr double real(int64_t value) { return static_cast<double>(value); }

/// The quotient and the remainder of numbers that are not negative. Many cores take several times
/// as long over 64 bits.
constexpr std::pair<int64_t, int64_t> divide(int64_t value, int64_t divisor) {
  const bool narrow = (value | divisor) <= int64_t{UINT32_MAX};
  const int64_t quotient =
      narrow ? static_cast<uint32_t>(value) / static_cast<uint32_t>(divisor) : value / divisor;
  return {quotient, value - quotient * divisor};
}

/// Of `count` positions `stride` apart from `start` on, the first and the end of those that lie in
/// [0, size).
constexpr std::pair<int64_t, int64_t> within(int64_t start, int64_t stride, int64_t count,
                                             int64_t size) {
  const auto before = [&](int64_t limit) {
    const int64_t distance = std::max<int64_t>(limit - start, 0);
    if (stride <= 2) return std::min(count, (distance + stride - 1) >> (stride - 1));
    if (distance > (count - 1) * stride) return count;
    return distance == 0 ? 0 : divide(distance + stride - 1, stride).first;
  };
  return {before(0), before(size)};
}

inline constexpr int64_t kPadding = -1;

/// The pixel of the input's plane that tap r * S + s reads for a pixel of the output's, or
/// kPadding.
constexpr int64_t input_pixel(const Shape& shape, int64_t tap, int64_t pixel) {
  const int64_t y =
      pixel / shape.F * shape.stride_h + tap / shape.S * shape.dilation_h - shape.pad_top;
  const int64_t x =
      pixel % shape.F * shape.stride_w + tap % shape.S * shape.dilation_w - shape.pad_left;
  return y < 0 || y >= shape.H || x < 0 || x >= shape.W ? kPadding : y * shape.W + x;
}

/// What some vectors hold on the heap.
template <class... Arrays>
int64_t capacity_bytes(const Arrays&... arrays) {
  return static_cast<int64_t>(((arrays.capacity() * sizeof(arrays[0])) + ...));
}

/// Leaves them no more than they use.
template <class... Arrays>
void shrink(Arrays&... arrays) {
  (arrays.shrink_to_fit(), ...);
}

inline constexpr int kMaxLanes = 16;

/// The sums and their weights fit 16 registers: the copy kernel's two filters, or the slide
/// kernel's one. With 32, larger tiles are no faster, since fewer channels then fit the panel.
inline constexpr int kMaxCopyVectors = 7;
inline constexpr int kMaxSlideVectors = 14;

/// Up to this size, two filters have too few sums to keep the multiply-add units busy, and the copy
/// kernel splits each in two.
inline constexpr int kMaxShortVectors = 2;

/// Rows of the output that are cut into tiles alike: `bands` bands of `rows` rows in each image.
struct Region {
  int64_t first_row;
  int64_t bands;
  int rows;
  int64_t columns;  ///< Of all bands of all images.
  int64_t tiles;
};

/// Consecutive lanes of one vector that are consecutive columns of one band.
struct LaneRun {
  int64_t image, y, x;  ///< The first lane's output in the tile's first row.
  int vector;           ///< Within a row of the tile.
  int lane, lanes;
};

inline constexpr int kMaxRuns = kMaxLanes * kMaxCopyVectors;

/// A tile's first output, and the lanes that it uses in each row.
struct Corner {
  const Region* region;
  int64_t image, y, x;
  int64_t columns;
};

/// One tile's place in the output.
struct Tile {
  int rows;
  int vectors;    ///< Up to the last one in use.
  int64_t x_end;  ///< Lanes from this column on give no output.
  int run_count;
  std::array<LaneRun, kMaxRuns> runs;
};

/// The tiles of one batch. For the copy kernel, the columns of band after band and image after
/// image fill the lanes, so that few stay empty whatever the map's width. For the slide kernel,
/// each band is cut into equal segments.
///
/// A last band that is shorter than the others is either a region of its own, with shorter tiles,
/// or shares the others' tiles and wastes rows: whichever is less work.
class Tiling {
 public:
  /// For the slide kernel, a row of the tile must have more than halo_lanes().
  Tiling(const Shape& shape, TileShape tile, int lanes, int64_t batch)
      : width_(shape.F), tile_(tile), lanes_(lanes) {
    const int64_t row_lanes = int64_t{lanes} * tile.width;
    if (tile.family == Family::kSlide) {
      halo_ = halo_lanes(shape, tile.family);
      segments_ = ceil_div(shape.F, row_lanes - halo_);
      segment_ = ceil_div(shape.F, segments_);
    }
    const auto region = [&](int64_t first_row, int64_t bands, int64_t rows) {
      const int64_t columns = batch * bands * shape.F;
      const int64_t tiles =
          segments_ > 0 ? batch * bands * segments_ : ceil_div(columns, row_lanes);
      return Region{first_row, bands, static_cast<int>(rows), columns, tiles};
    };
    const int64_t bands = shape.E / tile.rows;
    const int64_t rest = shape.E % tile.rows;
    const Region tall = region(0, bands, tile.rows);
    const Region low = region(bands * tile.rows, rest == 0 ? 0 : 1, rest);
    const Region all = region(0, tall.bands + low.bands, tile.rows);
    const bool apart = work(tall) + work(low) < work(all);
    regions_ = {apart ? tall : all, apart ? low : Region{}};
  }

  [[nodiscard]] const std::array<Region, 2>& regions() const { return regions_; }
  [[nodiscard]] int64_t tiles() const { return regions_[0].tiles + regions_[1].tiles; }

  /// How many tiles, and what part of the next, make up this share of the work.
  [[nodiscard]] double tiles_in(double share) const {
    const auto& [tall, low] = regions_;
    if (low.tiles == 0) return share * real(tall.tiles);
    const double turn_work = real(tall.bands) * tile_work(tall) + tile_work(low);
    const double done = share * (work(tall) + work(low));
    const int64_t turns = std::min(static_cast<int64_t>(done / turn_work), low.tiles - 1);
    const double rest = std::max(0.0, done - real(turns) * turn_work);
    const double talls = real(std::min(tall.bands, tall.tiles - turns * tall.bands));
    return real(turns * (tall.bands + 1)) + std::min(rest / tile_work(tall), talls) +
           std::max(0.0, rest - talls * tile_work(tall)) / tile_work(low);
  }

  /// About what share of the batch's output the tiles before this one cover.
  [[nodiscard]] double share_before(int64_t index) const {
    // Only the very last of the copy kernel's one-row tiles is not full.
    const bool full = tile_.rows == 1 && segments_ == 0;
    const double all = full ? real(regions_[0].columns) / (lanes_ * tile_.width) : real(tiles());
    return std::min(1.0, real(index) / all);
  }

  [[nodiscard]] Corner corner(int64_t index) const {
    const auto [region, earlier] = find(index);
    const int64_t row_lanes = int64_t{lanes_} * tile_.width;
    const bool slides = segments_ > 0;
    const auto [band, along] =
        slides ? divide(earlier, segments_) : divide(earlier * row_lanes, width_);
    const auto [image, band_in_image] = divide(band, region->bands);
    const int64_t x = slides ? along * segment_ : along;
    return {region, image, region->first_row + band_in_image * tile_.rows, x,
            slides ? std::min(segment_, width_ - x) + halo_
                   : std::min(row_lanes, region->columns - earlier * row_lanes)};
  }

  void locate(const Corner& corner, Tile& tile) const {
    const Region& region = *corner.region;
    int64_t columns = corner.columns;
    tile.x_end = segments_ > 0 ? corner.x + columns - halo_ : width_;
    LaneRun run{corner.image, corner.y - region.first_row, corner.x, 0, 0, 0};
    tile.run_count = 0;
    for (; columns > 0; columns -= run.lanes) {
      run.lane += run.lanes;
      run.x += run.lanes;
      if (run.lane == lanes_) run = {run.image, run.y, run.x, run.vector + 1, 0, 0};
      if (run.x == width_ + halo_)
        run = {run.image, run.y + tile_.rows, 0, run.vector, run.lane, 0};
      if (run.y == region.bands * tile_.rows) run = {run.image + 1, 0, 0, run.vector, run.lane, 0};
      run.lanes =
          static_cast<int>(std::min({int64_t{lanes_} - run.lane, width_ + halo_ - run.x, columns}));
      tile.runs[tile.run_count] = run;
      tile.runs[tile.run_count++].y += region.first_row;
    }
    tile.rows = region.rows;
    tile.vectors = (tile.rows - 1) * tile_.width + run.vector + 1;
  }

 private:
  /// A tile's region, and its index there. The regions take turns, so that tiles which follow each
  /// other lie in the same images.
  [[nodiscard]] std::pair<const Region*, int64_t> find(int64_t index) const {
    const auto& [tall, low] = regions_;
    if (low.tiles == 0) return {&tall, index};
    const auto [turn, in_turn] = divide(index, tall.bands + 1);
    if (in_turn == tall.bands || index == tiles() - 1) return {&low, turn};
    return {&tall, index - turn};
  }

  /// Proportional to a tile's time. Fetching a weight costs about as much as two vectors.
  [[nodiscard]] double tile_work(const Region& region) const {
    return std::max(region.rows * tile_.width + 2, 5);
  }
  [[nodiscard]] double work(const Region& region) const {
    return real(region.tiles) * tile_work(region);
  }

  int64_t width_;
  TileShape tile_;
  int lanes_;
  int64_t halo_ = 0;      ///< The slide kernel's lanes without output,
  int64_t segments_ = 0;  ///< its tiles to a band,
  int64_t segment_ = 0;   ///< and the columns of each.
  std::array<Region, 2> regions_{};
};

/// Lanes of one vector of the panel or the tile that one masked load or store can move: lane i,
/// if its bit is set, is element offset + i * stride of a channel's or a filter's plane in image 0.
struct Piece {
  int64_t offset;
  uint32_t bits;
  int32_t vector;
};

constexpr uint32_t lane_bits(int first, int end) { return (1U << end) - (1U << first); }

/// Collects pieces in an array that has room for one a lane, joining those that line up.
class PieceList {
 public:
  explicit PieceList(Piece* pieces) : begin_(pieces), end_(pieces) {}

  void add(const Piece& piece) {
    if (end_ != begin_ && end_[-1].vector == piece.vector && end_[-1].offset == piece.offset) {
      end_[-1].bits |= piece.bits;
    } else {
      *end_++ = piece;
    }
  }

  /// For a piece that joins no other.
  void append(const Piece& piece) { *end_++ = piece; }

  [[nodiscard]] bool has_lanes() const {
    return std::any_of(begin_, end_, [](const Piece& piece) { return piece.bits != 0; });
  }

  [[nodiscard]] bool has_one_for_each(int vectors) const {
    int32_t vector = 0;
    return size() == vectors &&
           std::all_of(begin_, end_, [&](const Piece& piece) { return piece.vector == vector++; });
  }

  /// Whether they are so many whole vectors, which follow each other in the tensor.
  [[nodiscard]] bool is_one_run(int64_t vectors, int lanes) const {
    int32_t vector = 0;
    return vectors > 0 && size() == vectors && std::all_of(begin_, end_, [&](const Piece& piece) {
             return piece.vector == vector++ && piece.bits == lane_bits(0, lanes) &&
                    piece.offset == begin_->offset + int64_t{piece.vector} * lanes;
           });
  }

  [[nodiscard]] Piece* begin() const { return begin_; }
  [[nodiscard]] Piece* end() const { return end_; }
  [[nodiscard]] int64_t size() const { return end_ - begin_; }

 private:
  Piece* begin_;
  Piece* end_;
};

/// The lanes of a run whose input, dx to the right of their windows' corners, is not padding.
/// The piece is that of the input's row 0.
inline Piece input_piece(const Shape& shape, const LaneRun& run, int64_t dx) {
  const int64_t x = run.x * shape.stride_w + dx - shape.pad_left;
  const auto lanes_within = [&](int64_t distance) {
    if (distance <= 0) return 0;
    if (distance > (run.lanes - 1) * shape.stride_w) return run.lanes;
    return static_cast<int>(shape.stride_w == 1 ? distance : ceil_div(distance, shape.stride_w));
  };
  return {run.image * shape.input_size() + x - run.lane * shape.stride_w,
          lane_bits(run.lane + lanes_within(-x), run.lane + lanes_within(shape.W - x)), run.vector};
}

/// Lists, in `room`, where a channel's panel comes from, vector by vector. A vector of nothing but
/// padding has one piece with no lanes, and one that the tile never reads has none. The strips
/// count from `filter_row`.
inline PieceList list_input(const Shape& shape, TileShape tile_shape,
                            const std::vector<Strip>& strips, const Tile& tile, int64_t filter_row,
                            Piece* room) {
  PieceList pieces(room);
  const int width = tile.rows == 1 ? tile.vectors : tile_shape.width;
  // Locals, which no store of a piece can alias.
  const int64_t height = shape.H;
  const int64_t row_floats = shape.W;
  const int run_count = tile.run_count;
  std::array<Piece, kMaxRuns> across;  // NOLINT(*-member-init): filled before it is read.
  std::array<int64_t, kMaxRuns> tops;  // NOLINT(*-member-init)
  for (int i = 0; i < run_count; ++i) tops[i] = tile.runs[i].y * shape.stride_h - shape.pad_top;
  const bool run_per_vector = run_count == width && tile.runs[run_count - 1].vector == width - 1;

  int32_t first_row = 0;
  for (const Strip& strip : strips) {
    for (int i = 0; i < run_count; ++i) across[i] = input_piece(shape, tile.runs[i], strip.dx);
    const int64_t rows = strip.rows - (tile_shape.rows - tile.rows);
    for (int32_t row = 0; row < rows; ++row) {
      const int64_t down = row * shape.stride_h + strip.dy + filter_row * shape.dilation_h;
      const int32_t first_vector = (first_row + row) * tile_shape.width;
      const auto piece_of = [&](int i, int32_t vector) {
        const int64_t y = tops[i] + down;
        const bool inside = y >= 0 && y < height && across[i].bits != 0;
        return inside ? Piece{across[i].offset + y * row_floats, across[i].bits, vector}
                      : Piece{0, 0, vector};
      };
      if (run_per_vector) {
        for (int i = 0; i < width; ++i) pieces.append(piece_of(i, first_vector + i));
        continue;
      }
      for (int column = 0, i = 0; column < width; ++column) {
        const int64_t before = pieces.size();
        for (; i < run_count && across[i].vector == column; ++i) {
          const Piece piece = piece_of(i, first_vector + column);
          if (piece.bits != 0) pieces.add(piece);
        }
        if (pieces.size() == before) pieces.append({0, 0, first_vector + column});
      }
    }
    first_row += static_cast<int32_t>(strip.rows);
  }
  return pieces;
}

/// Lists, in `room`, where a filter's sums go, vector by vector.
inline PieceList list_output(const Shape& shape, TileShape tile_shape, const Tile& tile,
                             Piece* room) {
  const int run_count = tile.run_count;
  std::array<Piece, kMaxRuns> top;  // NOLINT(*-member-init): filled before it is read.
  for (int i = 0; i < run_count; ++i) {
    const LaneRun& run = tile.runs[i];
    const auto lanes = static_cast<int>(std::clamp<int64_t>(tile.x_end - run.x, 0, run.lanes));
    top[i] = {run.image * shape.output_size() + run.y * shape.F + run.x - run.lane,
              lane_bits(run.lane, run.lane + lanes), run.vector};
  }
  PieceList pieces(room);
  for (int row = 0; row < tile.rows; ++row) {
    const int64_t offset = row * shape.F;
    const int64_t end = shape.E - row;
    for (int i = 0; i < run_count; ++i) {
      if (tile.runs[i].y >= end || top[i].bits == 0) continue;
      pieces.add({top[i].offset + offset, top[i].bits, row * tile_shape.width + top[i].vector});
    }
  }
  return pieces;
}

}  // namespace escort::cpu
