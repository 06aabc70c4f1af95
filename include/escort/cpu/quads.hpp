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

/// Four filters with nearly as many nonzeros in one block of channels. A step takes one from each.
struct Quad {
  static constexpr int32_t kNoFilter = -1;

  std::array<int32_t, kQuadFilters> filters;  ///< Those that are missing come last.
  int32_t steps;
};

/// Where the quads of one chunk in one block start.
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
  std::vector<QuadCursor> cursors;  ///< By section, then block, then chunk; and the end.
  std::vector<Quad> quads;
  std::vector<uint16_t> offsets;  ///< In floats of the panel, for each filter of each step,
  std::vector<float> values;      ///< and the weights. Both are zero where a filter is idle.

  [[nodiscard]] int64_t scratch_bytes() const {
    return (kIdleFloats + sections.block_channels * layout.floats) * int64_t{sizeof(float)};
  }
  [[nodiscard]] int64_t bytes() const {
    return capacity_bytes(layout.starts, layout.picks, cursors, quads, offsets, values);
  }
};

namespace detail {

class QuadsBuilder {
 public:
  QuadsBuilder(const Csr& csr, Quads& out)
      : csr_(csr),
        out_(out),
        next_(csr.rowptr),
        tap_offsets_(out.shape.R * out.shape.S),
        taps_(static_cast<int32_t>(tap_offsets_.size())) {
    for (const auto& [tap, offset] : out.layout.starts) tap_offsets_[tap] = kIdleFloats + offset;
  }

  void build() {
    const Sections& sections = out_.sections;
    for (int64_t section = 0; section < sections.count; ++section) {
      const int64_t end = std::min((section + 1) * sections.filters, out_.shape.M);
      for (int64_t block = 0; block < sections.blocks; ++block) {
        for (int64_t chunk = 0; chunk < sections.chunks; ++chunk) {
          const int64_t first = section * sections.filters + chunk * sections.chunk_filters;
          add_cursor();
          // The first block starts every filter's sums, and the last finishes them.
          add_chunk(first, std::min(first + sections.chunk_filters, end),
                    sections.block(out_.shape, section, block),
                    block == 0 || block == sections.blocks - 1);
        }
      }
    }
    add_cursor();
    shrink(out_.cursors, out_.quads, out_.offsets, out_.values);
  }

 private:
  /// A filter's nonzeros in the current block: entries `begin` onwards of the CSR matrix.
  struct Row {
    int32_t filter, begin, length;
  };

  void add_cursor() {
    out_.cursors.push_back({static_cast<int64_t>(out_.quads.size()),
                            static_cast<int64_t>(out_.values.size()) / kQuadFilters});
  }

  void add_chunk(int64_t first, int64_t end, std::pair<int64_t, int64_t> block, bool all_filters) {
    rows_.clear();
    for (int64_t m = first; m < end; ++m) {
      const int64_t end_column = (block.second - out_.shape.first_channel(m)) * taps_;
      const int32_t begin = next_[m];
      while (next_[m] < csr_.rowptr[m + 1] && csr_.colidx[next_[m]] < end_column) ++next_[m];
      if (all_filters || next_[m] > begin) {
        rows_.push_back({static_cast<int32_t>(m), begin, next_[m] - begin});
      }
    }
    // Few filters idle, and loops of equal length follow each other, which are well predicted.
    std::stable_sort(rows_.begin(), rows_.end(),
                     [](const Row& a, const Row& b) { return a.length > b.length; });
    rows_.resize(round_up(static_cast<int64_t>(rows_.size()), kQuadFilters),
                 {Quad::kNoFilter, 0, 0});
    for (size_t i = 0; i < rows_.size(); i += kQuadFilters) add_quad(&rows_[i], block.first);
  }

  void add_quad(const Row* rows, int64_t first_channel) {
    const size_t start = out_.values.size();
    out_.quads.push_back({{}, rows->length});
    out_.offsets.resize(start + size_t{kQuadFilters} * rows->length);
    out_.values.resize(out_.offsets.size());
    for (int i = 0; i < kQuadFilters; ++i) {
      const Row& row = rows[i];
      out_.quads.back().filters[i] = row.filter;
      if (row.length == 0) continue;
      const int64_t group_start = out_.shape.first_channel(row.filter) - first_channel;
      size_t slot = start + i;
      for (int32_t j = row.begin; j < row.begin + row.length; ++j, slot += kQuadFilters) {
        const int64_t channel = group_start + csr_.colidx[j] / taps_;
        out_.offsets[slot] = static_cast<uint16_t>(channel * out_.layout.floats +
                                                   tap_offsets_[csr_.colidx[j] % taps_]);
        out_.values[slot] = csr_.values[j];
      }
    }
  }

  const Csr& csr_;
  Quads& out_;
  std::vector<int32_t> next_;  ///< Each filter's first entry that no earlier block has taken.
  std::vector<int64_t> tap_offsets_;
  int32_t taps_;
  std::vector<Row> rows_;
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
  for (int64_t run = 0; run < sections.count * sections.blocks * sections.chunks; ++run) {
    const auto [section, block] = divide(run / sections.chunks, sections.blocks);
    const int64_t first_channel = sections.block(shape, section, block).first;
    for (int64_t q = quads.cursors[run].quad; q < quads.cursors[run + 1].quad; ++q) {
      const Quad& quad = quads.quads[q];
      for (int64_t i = 0; i < int64_t{quad.steps} * kQuadFilters; ++i, ++slot) {
        if (quads.offsets[slot] == 0) continue;
        const int32_t m = quad.filters[i % kQuadFilters];
        const auto [channel, rest] = divide(quads.offsets[slot] - kIdleFloats, quads.layout.floats);
        const int64_t column =
            (first_channel + channel - shape.first_channel(m)) * shape.R * shape.S +
            quads.layout.tap_at(rest);
        rows[m].emplace_back(static_cast<int32_t>(column), quads.values[slot]);
      }
    }
  }
  return join_rows(shape.M, [&](int64_t m) -> Entries& { return rows[m]; });
}

}  // namespace escort::cpu
