#include "cpu/weights.hpp"

#include <algorithm>
#include <chrono>
#include <limits>
#include <utility>

#include "cpu/forward.hpp"
#include "cpu/planner.hpp"

namespace escort::cpu {
namespace {

/// How many of the most promising tile shapes are worth a try.
constexpr size_t kTileShapes = 5;

constexpr int64_t kEveryBatch = std::numeric_limits<int64_t>::max();

/// The best tiles' tables may pass the limit on memory, where later ones' do not. That befalls
/// layers with few nonzeros, whose schedules are quick to make.
std::vector<Blocking> worth_trying(std::vector<Blocking> ranked, const Csr& csr) {
  constexpr size_t kMostNonzeros = 1 << 20;
  const size_t tries = std::max(kTileShapes, kMostNonzeros / (csr.values.size() + 1));
  ranked.resize(std::min(ranked.size(), tries));
  return ranked;
}

std::string name_of(const Kernels& kernels, const std::string& kernel) {
  return kernels.isa + (" " + kernel);
}

std::string tile_name(const Kernels& kernels, Family family, int vectors) {
  return name_of(kernels, (family == Family::kCopy ? "copy " : "slide ") + std::to_string(vectors));
}

std::string tile_name(const Kernels& kernels, TileShape tile) {
  return tile_name(kernels, tile.family, tile.vectors());
}

}  // namespace

CpuWeights::CpuWeights(const Kernels& kernels, const Shape& shape, Csr csr)
    : PackedWeights(shape, csr.nnz()), kernels_(kernels), layer_(simplify(shape, std::move(csr))) {
  const Planner planner(kernels_, layer_.shape, layer_.csr);
  for (const Blocking& blocking : worth_trying(planner.rank(0), layer_.csr)) {
    if (planner.prefers_rows(blocking)) break;
    plan_.schedule = planner.schedule(blocking);
    if (plan_.schedule) break;
  }
  if (is_fully_connected(layer_.shape)) {
    plan_.dot_batch = plan_.schedule ? planner.dot_batch() : kEveryBatch;
  }
}

int64_t CpuWeights::bytes() const {
  const size_t words =
      layer_.csr.rowptr.capacity() + layer_.csr.colidx.capacity() + layer_.csr.values.capacity();
  return static_cast<int64_t>(4 * words) + (plan_.schedule ? plan_.schedule->bytes() : 0);
}

void CpuWeights::run(const Plan& plan, const Forward& call, Team& team) const {
  const bool dot = call.batch <= plan.dot_batch;
  // Reserved at any batch, so that a later, larger one allocates nothing.
  if (plan.schedule) team.reserve(scratch_bytes(layer_.shape, *plan.schedule));
  if (plan.schedule && !dot)
    return forward_tiles(kernels_, layer_.shape, *plan.schedule, call, team);
  forward_direct(dot ? kernels_.dot : kernels_.rows, dot ? kDotImages : 1, layer_.shape, layer_.csr,
                 call, team);
}

std::string CpuWeights::kernel_name(int64_t batch) const {
  if (batch <= plan_.dot_batch) return name_of(kernels_, "dot");
  if (!plan_.schedule) return name_of(kernels_, "rows");
  return tile_name(kernels_, plan_.schedule->blocking.tile);
}

void CpuWeights::tune(int64_t batch, Team& team) {
  constexpr int kRounds = 5;
  // Past this size, time only grows with the batch.
  constexpr int64_t kEnoughFloats = int64_t{1} << 24;
  const int64_t images = std::clamp<int64_t>(
      kEnoughFloats / (layer_.shape.input_size() + layer_.shape.output_size()), 1, batch);
  const std::vector<float> input(images * layer_.shape.input_size(), 1.0F);
  std::vector<float> output(images * layer_.shape.output_size());
  const Forward call{images, input.data(), {}, output.data()};
  const auto seconds = [&](const Plan& plan) {
    const auto start = std::chrono::steady_clock::now();
    run(plan, call, team);
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  };
  // The two take turns, so that both meet the same noise. A far slower one drops out early.
  const auto challenge = [&](Plan plan) {
    double holder = std::numeric_limits<double>::infinity();
    double challenger = holder;
    for (int round = 0; round < kRounds && (round < 2 || challenger < 1.5 * holder); ++round) {
      holder = std::min(holder, seconds(plan_));
      challenger = std::min(challenger, seconds(plan));
    }
    if (challenger < holder) plan_ = std::move(plan);
  };

  const Planner planner(kernels_, layer_.shape, layer_.csr);
  const auto challenge_with = [&](const std::optional<Blocking>& blocking) {
    auto schedule = blocking ? planner.schedule(*blocking) : std::nullopt;
    if (!schedule) return false;
    challenge({std::min(plan_.dot_batch, images - 1), std::move(schedule)});
    return true;
  };
  size_t timed = 0;
  for (const Blocking& blocking : worth_trying(planner.rank(images), layer_.csr)) {
    if (challenge_with(blocking) && ++timed == kTileShapes) break;
  }
  if (plan_.schedule) {
    const Blocking best = plan_.schedule->blocking;
    for (const double factor : {0.7, 1.5, 3.0}) challenge_with(planner.rescale(best, factor));
  }
  if (is_fully_connected(layer_.shape)) {
    if (plan_.dot_batch < images) challenge({images, plan_.schedule});
  } else if (layer_.csr.nnz() <
             16 * layer_.shape.C) {  // With more, copying a channel to the panel always pays.
    challenge({});
  }
}

std::vector<std::string> CpuWeights::table(const Kernels& kernels) {
  std::vector<std::string> names{name_of(kernels, "rows"), name_of(kernels, "dot")};
  for (const Family family : {Family::kCopy, Family::kSlide}) {
    for (int vectors = 1; vectors <= kernels.max_vectors(family); ++vectors) {
      names.push_back(tile_name(kernels, family, vectors));
    }
  }
  return names;
}

std::optional<Plan> CpuWeights::plan_for(int64_t batch, const std::string& kernel) const {
  if (kernel == name_of(kernels_, "rows")) return Plan{};
  if (kernel == name_of(kernels_, "dot") && is_fully_connected(layer_.shape))
    return Plan{kEveryBatch, {}};
  const Planner planner(kernels_, layer_.shape, layer_.csr);
  for (const Blocking& blocking : planner.rank(batch)) {
    if (kernel != tile_name(kernels_, blocking.tile)) continue;
    if (auto schedule = planner.schedule(blocking)) return Plan{0, std::move(schedule)};
  }
  return std::nullopt;
}

std::vector<std::string> CpuWeights::candidates(int64_t batch) const {
  std::vector<std::string> names;
  for (const std::string& name : table(kernels_)) {
    if (plan_for(batch, name)) names.push_back(name);
  }
  return names;
}

void CpuWeights::use_kernel(int64_t batch, const std::string& kernel) {
  std::optional<Plan> plan = plan_for(batch, kernel);
  if (!plan) escort::detail::refuse("kernel '", kernel, "' cannot run these weights");
  plan_ = std::move(*plan);
}

}  // namespace escort::cpu
