#include "cuda/tune.hpp"

#include <algorithm>
#include <limits>
#include <memory>

#include "cuda/generated/verify.hpp"

namespace escort::cuda {
namespace {

constexpr size_t kSettingsPerKernel = 3;
/// A choice estimated to be this many times slower than the best is not worth timing.
constexpr double kHopeless = 2.5;
constexpr int kRuns = 3;
/// The share of the default's time that a rival must get under, so that noise does not choose.
constexpr float kClearWin = 0.97F;

struct Collector final : ChoiceSink {
  void offer(const Choice& choice) override { choices.push_back(choice); }
  std::vector<Choice> choices;
};

void sort_by_estimate(std::vector<Choice>& choices) {
  std::stable_sort(choices.begin(), choices.end(),
                   [](const Choice& a, const Choice& b) { return a.cycles < b.cycles; });
}

/// Each kernel's few best settings, the default first.
std::vector<Choice> shortlist(const Weights& weights, int64_t batch) {
  std::vector<Choice> all;
  for (const Kernel* kernel : weights.kernels()) {
    if (!weights.allows(*kernel)) continue;
    Collector collector;
    weights.propose(*kernel, batch, collector);
    std::vector<Choice>& own = collector.choices;
    sort_by_estimate(own);
    // Settings with one estimate are the same launch.
    own.erase(std::unique(own.begin(), own.end(),
                          [](const Choice& a, const Choice& b) { return a.cycles == b.cycles; }),
              own.end());
    own.resize(std::min(own.size(), kSettingsPerKernel));
    all.insert(all.end(), own.begin(), own.end());
  }
  sort_by_estimate(all);
  while (all.back().cycles > kHopeless * all.front().cycles) all.pop_back();
  return all;
}

class Event {
 public:
  Event() { check(cudaEventCreate(&event_), "create an event"); }
  Event(const Event&) = delete;
  Event& operator=(const Event&) = delete;
  ~Event() { static_cast<void>(cudaEventDestroy(event_)); }

  void record(cudaStream_t stream) { check(cudaEventRecord(event_, stream), "record an event"); }

  [[nodiscard]] float milliseconds_since(const Event& start) const {
    float milliseconds = 0;
    check(cudaEventSynchronize(event_), "finish a kernel that was being timed");
    check(cudaEventElapsedTime(&milliseconds, start.event_, event_), "read a timer");
    return milliseconds;
  }

 private:
  cudaEvent_t event_ = nullptr;
};

/// Runs choices on tensors of zeros, which take a kernel as long as any others.
class Stopwatch {
 public:
  Stopwatch(const Weights& weights, int64_t batch, cudaStream_t stream)
      : weights_(weights),
        stream_(stream),
        input_(batch * weights.shape().input_size()),
        output_(batch * weights.shape().output_size()),
        tensors_{batch, input_.data(), {}, output_.data()} {
    check(cudaMemsetAsync(input_.data(), 0, input_.bytes(), stream), "clear the input for tuning");
  }

  /// The least of a few runs, so that cold caches and other users of the device do not count.
  float time(const Choice& choice, int runs = kRuns) {
    float least = std::numeric_limits<float>::infinity();
    for (int run = 0; run < runs; ++run) {
      start_.record(stream_);
      weights_.run(choice, tensors_, stream_, workspace_);
      stop_.record(stream_);
      least = std::min(least, stop_.milliseconds_since(start_));
    }
    return least;
  }

 private:
  const Weights& weights_;
  cudaStream_t stream_;
  DeviceArray<float> input_, output_;
  Tensors tensors_;
  Workspace workspace_;
  Event start_, stop_;
};

void tune_templates(Weights& weights, int64_t batch, cudaStream_t stream) {
  const std::vector<Choice> choices = shortlist(weights, batch);
  const Choice* fastest = &choices.front();
  if (choices.size() > 1) {
    Stopwatch stopwatch(weights, batch, stream);
    std::vector<float> times(choices.size(), std::numeric_limits<float>::infinity());
    // In rounds, so that no choice has all its runs while an idle device speeds up.
    for (int round = 0; round < kRuns; ++round) {
      for (size_t i = 0; i < choices.size(); ++i) {
        times[i] = std::min(times[i], stopwatch.time(choices[i], 1));
      }
    }
    times.front() *= kClearWin;
    fastest += std::min_element(times.begin(), times.end()) - times.begin();
  }
  weights.keep(batch, *fastest, stream);
}

/// Replaces the weights' choice with a generated kernel, or throws the reason not to.
void adopt_generated(Weights& weights, int64_t batch, cudaStream_t stream, const Compile& compile) {
  // One that was adopted before is tried again, and stays loaded: a graph may have captured it.
  std::unique_ptr<const Kernel>& adopted = weights.generated(batch).kernel;
  std::unique_ptr<const Kernel> fresh;
  const Csr csr = weights.download_csr(stream);
  if (!adopted) fresh = compile(weights.workload(batch), csr);
  const Choice candidate{adopted ? adopted.get() : fresh.get()};

  generated::verify(weights, csr, candidate, batch, stream);
  if (weights.family() != Family::kGenerated) {
    Stopwatch stopwatch(weights, batch, stream);
    // The device has idled through the compiling, and whichever ran first would pay for waking it.
    const Choice present = weights.choose(batch);
    const float before = stopwatch.time(present);
    const float ratio = stopwatch.time(candidate) / std::min(before, stopwatch.time(present));
    if (!(ratio < 1)) {
      throw Error(ESCORT_STATUS_NOT_SUPPORTED,
                  "it took " + std::to_string(ratio) + " times as long");
    }
  }
  if (fresh) adopted = std::move(fresh);
  weights.keep(batch, candidate, stream);
}

}  // namespace

void tune(Weights& weights, int64_t batch, cudaStream_t stream, const Compile& compile) {
  std::string& refusal = weights.generated(batch).refusal;
  if (weights.family() == Family::kGenerated) {
    weights.keep(batch, shortlist(weights, batch).front(), stream);
  } else {
    tune_templates(weights, batch, stream);
  }
  if (weights.family() == Family::kPaper || weights.family() == Family::kTemplate) return;
  try {
    adopt_generated(weights, batch, stream, compile);
    refusal.clear();
  } catch (const std::exception& error) {
    refusal = error.what();
    // A fault on the device outlasts the call, so it must not pass for a refusal.
    check(cudaStreamSynchronize(stream), "finish tuning");
  }
}

}  // namespace escort::cuda
