// Weights stretched for the quad kernel, which holds four filters' whole planes in registers.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>
#include <vector>

#include "escort/cpu/planes.hpp"
#include "escort/cpu/rows.hpp"
#include "escort/csr.hpp"
#include "escort/shape.hpp"

namespace escort::cpu {

inline constexpr int kQuadFilters = 4;

/// The panel starts with so many zeros, which is where a filter reads once it has no nonzeros left.
inline constexpr int64_t kIdleFloats = kMaxPlanePixels;

/// The most floats of a block's channels, since offsets have 16 bits.
inline constexpr int64_t kMaxQuadFloats = 0x10000 - kIdleFloats;

/// Four filters with nearly as many nonzeros in one band of one block. A step takes one from each.
struct Quad {
  static constexpr int32_t kNoFilter = -1;

  std::array<int32_t, kQuadFilters> filters;  ///< Those that are missing come last.
  int32_t steps;
};

/// Where the quads of one chunk start, in one band of one block.
struct QuadCursor {
  int64_t quad, step;
};

/// A section is a group, or several that fit one block. Its channels are cut into equal blocks, and
/// its filters into equal chunks, of which threads take whole ones. The last of each may be short.
struct Sections {
  int64_t count;
  int64_t channels, block_channels, blocks;
  int64_t filters, chunk_filters, chunks;

  /// Blocks have at most `most_channels`, and chunks `most_filters`, a multiple of kQuadFilters.
  static Sections cut(const Shape& shape, int64_t most_channels, int64_t most_filters) {
    const auto even = [](int64_t all, int64_t most) { return ceil_div(all, ceil_div(all, most)); };
    const int64_t groups =
        even(shape.groups, std::max<int64_t>(1, most_channels / shape.group_channels()));
    Sections out{};
    out.count = ceil_div(shape.groups, groups);
    out.channels = groups * shape.group_channels();
    out.block_channels = even(out.channels, most_channels);
    out.blocks = ceil_div(out.channels, out.block_channels);
    out.filters = groups * shape.group_filters();
    out.chunk_filters = round_up(even(out.filters, most_filters), kQuadFilters);
    out.chunks = ceil_div(out.filters, out.chunk_filters);
    return out;
  }

  /// Its first channel, and the end.
  [[nodiscard]] std::pair<int64_t, int64_t> block(const Shape& shape, int64_t section,
                                                  int64_t index) const {
    const int64_t first = section * channels + index * block_channels;
    return {first, std::min({first + block_channels, (section + 1) * channels, shape.C})};
  }
};

struct Quads {
  Shape shape;
  PlaneLayout layout;
  Sections sections;
  std::vector<QuadCursor> cursors;  ///< By section, then block, band and chunk; and the end.
  std::vector<Quad> quads;
  std::vector<uint16_t> offsets;  ///< In floats of the panel, for each filter of each step,
  std::vector<float> values;      ///< and the weights. Both are zero where a filter is idle.

  [[nodiscard]] int64_t scratch_bytes() const {
    return (kIdleFloats + sections.block_channels * layout.floats) * int64_t{sizeof(float)};
  }
  [[nodiscard]] int64_t bytes() const {
    return capacity_bytes(layout.bands, layout.starts, layout.picks, cursors, quads, offsets,
                          values);
  }
};

namespace detail {

class QuadsBuilder {
 public:
  QuadsBuilder(const Csr& csr, Quads& out)
      : csr_(csr),
        out_(out),
        taps_(static_cast<int32_t>(out.shape.R * out.shape.S)),
        starts_(taps_),
        next_(csr.rowptr) {
    for (const PlaneLayout::Start& start : out.layout.starts) starts_[start.tap] = start;
  }

  void build() {
    const Sections& sections = out_.sections;
    const int64_t bands = out_.layout.band_count();
    for (int64_t section = 0; section < sections.count; ++section) {
      const int64_t first = section * sections.filters;
      const int64_t filters = std::min(sections.filters, out_.shape.M - first);
      for (int64_t block = 0; block < sections.blocks; ++block) {
        take_block(first, filters, sections.block(out_.shape, section, block));
        for (int64_t band = 0; band < bands; ++band) {
          // The first pass starts every filter's sums, and the last finishes them.
          const int64_t pass = block * bands + band;
          const bool all_filters = pass == 0 || pass == sections.blocks * bands - 1;
          for (int64_t chunk = 0; chunk < sections.chunks; ++chunk) {
            const int64_t end = std::min((chunk + 1) * sections.chunk_filters, filters);
            add_cursor();
            add_chunk(bands_[band], chunk * sections.chunk_filters, end, all_filters);
          }
        }
      }
    }
    add_cursor();
    shrink(out_.cursors, out_.quads, out_.offsets, out_.values);
  }

 private:
  struct Entry {
    uint16_t offset;
    float value;
  };

  /// A filter's nonzeros in one band of the current block: `begin` onwards of the band's entries.
  struct Row {
    int32_t filter, begin, length;
  };

  struct BandRows {
    std::vector<Row> rows;  ///< One for each filter of the section.
    std::vector<Entry> entries;
  };

  void add_cursor() {
    out_.cursors.push_back({static_cast<int64_t>(out_.quads.size()),
                            static_cast<int64_t>(out_.values.size()) / kQuadFilters});
  }

  /// Deals the nonzeros that so many filters have in these channels to their bands.
  void take_block(int64_t first, int64_t filters, std::pair<int64_t, int64_t> channels) {
    bands_.assign(out_.layout.bands.size(), {});
    for (int64_t m = first; m < first + filters; ++m) {
      for (BandRows& band : bands_) {
        band.rows.push_back(
            {static_cast<int32_t>(m), static_cast<int32_t>(band.entries.size()), 0});
      }
      const int64_t group_start = out_.shape.first_channel(m);
      const int64_t end_column = (channels.second - group_start) * taps_;
      for (int32_t& j = next_[m]; j < csr_.rowptr[m + 1] && csr_.colidx[j] < end_column; ++j) {
        const PlaneLayout::Start& start = starts_[csr_.colidx[j] % taps_];
        const int64_t channel = group_start + csr_.colidx[j] / taps_ - channels.first;
        const int64_t offset = kIdleFloats + channel * out_.layout.floats + start.offset;
        bands_[start.band].entries.push_back({static_cast<uint16_t>(offset), csr_.values[j]});
        ++bands_[start.band].rows.back().length;
      }
    }
  }

  void add_chunk(const BandRows& band, int64_t first, int64_t end, bool all_filters) {
    std::vector<Row> rows;
    for (int64_t i = first; i < end; ++i) {
      if (all_filters || band.rows[i].length > 0) rows.push_back(band.rows[i]);
    }
    // Few filters idle, and loops of equal length follow each other, which are well predicted.
    std::stable_sort(rows.begin(), rows.end(),
                     [](const Row& a, const Row& b) { return a.length > b.length; });
    rows.resize(round_up(static_cast<int64_t>(rows.size()), kQuadFilters), {Quad::kNoFilter, 0, 0});
    for (size_t i = 0; i < rows.size(); i += kQuadFilters) add_quad(&rows[i], band.entries);
  }

  void add_quad(const Row* rows, const std::vector<Entry>& entries) {
    Quad quad{{}, rows->length};
    for (int i = 0; i < kQuadFilters; ++i) quad.filters[i] = rows[i].filter;
    out_.quads.push_back(quad);
    for (int32_t step = 0; step < quad.steps; ++step) {
      for (const Row* row = rows; row != rows + kQuadFilters; ++row) {
        const Entry entry = step < row->length ? entries[row->begin + step] : Entry{};
        out_.offsets.push_back(entry.offset);
        out_.values.push_back(entry.value);
      }
    }
  }

  const Csr& csr_;
  Quads& out_;
  int32_t taps_;
  std::vector<PlaneLayout::Start> starts_;  ///< By tap.
  std::vector<int32_t> next_;  ///< Each filter's first entry that no earlier block has taken.
  std::vector<BandRows> bands_;
};

}  // namespace detail

/// Stretches a checked matrix. A block's channels must not pass kMaxQuadFloats.
inline Quads make_quads(const Shape& shape, const Csr& csr, PlaneLayout layout,
                        const Sections& sections) {
  Quads out{shape, std::move(layout), sections, {}, {}, {}, {}};
  detail::QuadsBuilder(csr, out).build();
  return out;
}

/// The matrix that they were made from.
inline Csr recover_csr(const Quads& quads) {
  const Shape& shape = quads.shape;
  const Sections& sections = quads.sections;
  std::vector<Entries> rows(shape.M);
  int64_t slot = 0;
  for (int64_t run = 0; run + 1 < static_cast<int64_t>(quads.cursors.size()); ++run) {
    const auto [blocks, band] = divide(run / sections.chunks, quads.layout.band_count());
    const auto [section, block] = divide(blocks, sections.blocks);
    const int64_t first_channel = sections.block(shape, section, block).first;
    for (int64_t q = quads.cursors[run].quad; q < quads.cursors[run + 1].quad; ++q) {
      const Quad& quad = quads.quads[q];
      for (int64_t i = 0; i < int64_t{quad.steps} * kQuadFilters; ++i, ++slot) {
        if (quads.offsets[slot] == 0) continue;
        const int32_t m = quad.filters[i % kQuadFilters];
        const auto [channel, rest] = divide(quads.offsets[slot] - kIdleFloats, quads.layout.floats);
        const int64_t column =
            (first_channel + channel - shape.first_channel(m)) * shape.R * shape.S +
            quads.layout.tap_at(band, rest);
        rows[m].emplace_back(static_cast<int32_t>(column), quads.values[slot]);
      }
    }
  }
  return join_rows(shape.M, [&](int64_t m) -> Entries& { return rows[m]; });
}

}  // namespace escort::cpu
