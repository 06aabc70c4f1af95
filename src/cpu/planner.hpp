// Chooses a layer's tile shape and blocking from a model of the kernels' cycles.
#pragma once

#include <optional>
#include <vector>

#include "cpu/kernels.hpp"

namespace escort::cpu {

/// How many of the most promising tile shapes are worth a try.
inline constexpr size_t kTileShapes = 5;

/// The model's stand-in for any batch that fills every tile.
inline constexpr int64_t kLargeBatch = 64;

/// A visit reloads its sums, so it should bring at least this many nonzeros for each filter, even
/// if the panel then outgrows L1.
inline constexpr double kLeastVisitLength = 9;

/// Whether the dot kernel can run the layer: its filter is the whole image.
bool is_fully_connected(const Shape& shape);

class Planner {
 public:
  /// Borrows all three.
  Planner(const Kernels& kernels, const Shape& shape, const Csr& csr);

  /// Each tile shape that the layer can use, with its blocking, the most promising first.
  /// A batch of 0 stands for one that is not known: small or large.
  [[nodiscard]] std::vector<Blocking> rank(int64_t batch) const;

  /// The first of rank(batch) that are worth a schedule.
  [[nodiscard]] std::vector<Blocking> shortlist(int64_t batch) const;

  /// The model's estimates: for tiles, for an image in the rows kernel, and for a whole batch in
  /// the dot kernel.
  [[nodiscard]] double cycles_per_image(const Blocking& blocking, int64_t batch) const;
  [[nodiscard]] double rows_cycles() const;
  [[nodiscard]] double dot_cycles(int64_t batch) const;

  /// Whether the rows kernel is expected to beat these tiles.
  [[nodiscard]] bool prefers_rows(const Blocking& blocking) const;

  /// For a fully connected layer, the largest batch at which the dot kernel beats tiles, which
  /// leave lanes empty and must transpose the input.
  [[nodiscard]] int64_t dot_batch() const;

  /// The same tiles with a panel `factor` times as large, if they can have one.
  [[nodiscard]] std::optional<Blocking> rescale(Blocking blocking, double factor) const;

  /// Nothing if the weights would then take more than 16 bytes a nonzero beside their row tables.
  [[nodiscard]] std::optional<Schedule> schedule(const Blocking& blocking) const;

 private:
  /// The geometric mean of cycles_per_image() at a small batch and a large one.
  [[nodiscard]] double usual_cycles(const Blocking& blocking) const;
  [[nodiscard]] int max_vectors(Family family) const;
  [[nodiscard]] int64_t panel_rows(Family family, int rows) const;
  [[nodiscard]] int64_t channel_vectors(TileShape tile) const;
  [[nodiscard]] std::optional<Blocking> block(TileShape tile) const;

  const Kernels& kernels_;
  const Shape& shape_;
  const Csr& csr_;
  int parts_;
  std::vector<int32_t> taps_;
  /// By family, and by the tile's rows less one.
  std::array<std::array<int64_t, kMaxSlideVectors>, 2> panel_rows_{};
};

}  // namespace escort::cpu
