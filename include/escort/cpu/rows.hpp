// Rebuilds a CSR matrix, for the forms of the weights that replace it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "escort/cpu/tiling.hpp"
#include "escort/csr.hpp"

namespace escort::cpu {

/// Columns and their values.
using Entries = std::vector<std::pair<int32_t, float>>;

/// `row(m)` gives filter m's entries, in any order.
template <class Row>
Csr join_rows(int64_t filters, const Row& row) {
  Csr csr{{0}, {}, {}};
  for (int64_t m = 0; m < filters; ++m) {
    Entries& entries = row(m);
    std::sort(entries.begin(), entries.end());
    for (const auto& [column, value] : entries) {
      csr.colidx.push_back(column);
      csr.values.push_back(value);
    }
    csr.rowptr.push_back(static_cast<int32_t>(csr.nnz()));
  }
  shrink(csr.rowptr, csr.colidx, csr.values);
  return csr;
}

}  // namespace escort::cpu
