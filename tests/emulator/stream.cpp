// Streams, launches, graphs and events. Work runs when it is enqueued, unless it is captured.
#include <algorithm>
#include <chrono>
#include <map>
#include <set>
#include <thread>
#include <vector>

#include "internal.hpp"

struct CUgraph_st {
  std::vector<std::function<cudaError_t()>> nodes;
};

struct CUgraphExec_st : CUgraph_st {};

struct CUstream_st {
  int device = -1;  ///< -1 belongs to whichever is current.
  cudaStreamCaptureStatus capture = cudaStreamCaptureStatusNone;
  cudaStreamCaptureMode mode = cudaStreamCaptureModeGlobal;
  std::thread::id capturer;
  CUgraph_st graph;
};

struct CUevent_st {
  bool recorded = false;
  std::chrono::steady_clock::time_point time;
};

namespace escort::emulator::detail {
namespace {

CUstream_st per_thread_stream;
std::set<cudaStream_t> capturing_streams;
/// By device and code, the dynamic shared memory that each may have.
std::map<std::pair<int, const void*>, size_t> loaded_kernels;
std::string failure_text;
thread_local cudaStreamCaptureMode thread_mode = cudaStreamCaptureModeGlobal;

bool is_capturing(cudaStream_t stream) {
  return stream != nullptr && stream->capture != cudaStreamCaptureStatusNone;
}

cudaError_t refuse_launch(cudaError_t status, const std::string& why) {
  failure_text = why;
  return fail(status);
}

bool within(dim3 size, dim3 limit) {
  return size.x >= 1 && size.y >= 1 && size.z >= 1 && size.x <= limit.x && size.y <= limit.y &&
         size.z <= limit.z;
}

cudaError_t check_launch(const void* code, const Grid& grid, cudaStream_t stream) {
  const dim3 threads = grid.threads;
  if (!within(grid.blocks, {0x7FFFFFFF, 65535, 65535})) {
    return refuse_launch(cudaErrorInvalidConfiguration, "the grid is empty or too large");
  }
  if (!within(threads, {1024, 1024, 64}) || threads.x * threads.y * threads.z > kMaxThreads) {
    return refuse_launch(cudaErrorInvalidConfiguration, "the block is empty or too large");
  }
  if (grid.shared_bytes > loaded_kernels.at({current_device(), code})) {
    return refuse_launch(cudaErrorInvalidValue, "the block asks for too much shared memory");
  }
  if (stream != nullptr && stream->device >= 0 && stream->device != current_device()) {
    return refuse_launch(cudaErrorInvalidResourceHandle, "the stream is another device's");
  }
  if (failure_is_due(settings().launches_until_failure)) {
    return refuse_launch(cudaErrorLaunchFailure, "the test asked for this launch to fail");
  }
  return cudaSuccess;
}

cudaError_t run_kernel(const Grid& grid, const std::function<void()>& thread) {
  ++mutable_counters().launches;
  const DeviceAccess access;
  const std::string failure = run_grid(grid, thread);
  return failure.empty() ? cudaSuccess : refuse_launch(cudaErrorLaunchFailure, failure);
}

cudaError_t wait() {
  const auto held = lock();
  ++mutable_counters().waits;
  return check_no_capture();
}

}  // namespace

cudaError_t check_no_capture() {
  cudaError_t status = cudaSuccess;
  for (cudaStream_t stream : capturing_streams) {
    const bool own = stream->capturer == std::this_thread::get_id();
    const auto binds = [own](cudaStreamCaptureMode mode) {
      return mode == cudaStreamCaptureModeGlobal ||
             (own && mode == cudaStreamCaptureModeThreadLocal);
    };
    if (binds(stream->mode) && binds(thread_mode)) {
      stream->capture = cudaStreamCaptureStatusInvalidated;
      status = fail(cudaErrorStreamCaptureUnsupported);
    }
  }
  return status;
}

cudaError_t enqueue(cudaStream_t stream, const std::function<cudaError_t()>& work) {
  if (!is_capturing(stream)) return work();
  if (stream->capture != cudaStreamCaptureStatusActive) {
    return fail(cudaErrorStreamCaptureInvalidated);
  }
  stream->graph.nodes.push_back(work);
  return cudaSuccess;
}

cudaError_t load(const void* code) {
  const auto held = lock();
  if (settings().devices == 0) return fail(cudaErrorNoDevice);
  if (!settings().has_kernel_image) return fail(cudaErrorNoKernelImageForDevice);
  loaded_kernels.try_emplace({current_device(), code}, kMaxSharedBytes);
  return cudaSuccess;
}

cudaError_t allow_shared_bytes(const void* code, int bytes) {
  constexpr int kReservedBytes = 1024;
  const auto held = lock();
  if (loaded_kernels.count({current_device(), code}) == 0) ++mutable_counters().lazy_loads;
  if (const cudaError_t status = load(code); status != cudaSuccess) return status;
  if (bytes < 0 || bytes > settings().shared_bytes - kReservedBytes) {
    return fail(cudaErrorInvalidValue);
  }
  loaded_kernels.at({current_device(), code}) = bytes;
  return cudaSuccess;
}

cudaError_t launch(const void* code, const BoundKernel& kernel, const Grid& grid,
                   cudaStream_t stream) {
  const auto held = lock();
  if (loaded_kernels.count({current_device(), code}) == 0) ++mutable_counters().lazy_loads;
  if (const cudaError_t status = load(code); status != cudaSuccess) return status;
  if (const cudaError_t status = check_launch(code, grid, stream); status != cudaSuccess)
    return status;
  if (!is_capturing(stream)) return run_kernel(grid, [&kernel] { kernel.run(); });
  return enqueue(stream, [grid, thread = kernel.copy()] { return run_kernel(grid, thread); });
}

}  // namespace escort::emulator::detail

namespace detail = escort::emulator::detail;

std::string escort::emulator::last_failure() {
  const auto held = detail::lock();
  return detail::failure_text;
}

CUstream_st* const cudaStreamPerThread = &detail::per_thread_stream;

cudaError_t cudaDeviceSynchronize() { return detail::wait(); }

cudaError_t cudaStreamCreate(cudaStream_t* stream) {
  if (escort::emulator::settings().devices == 0) return detail::fail(cudaErrorNoDevice);
  *stream = new CUstream_st;
  (*stream)->device = detail::current_device();
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned /*flags*/) {
  return cudaStreamCreate(stream);
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const auto held = detail::lock();
  detail::capturing_streams.erase(stream);
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const auto held = detail::lock();
  if (!detail::is_capturing(stream)) return detail::wait();
  stream->capture = cudaStreamCaptureStatusInvalidated;
  return detail::fail(cudaErrorStreamCaptureUnsupported);
}

cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  const auto held = detail::lock();
  *status = stream == nullptr ? cudaStreamCaptureStatusNone : stream->capture;
  return cudaSuccess;
}

cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode mode) {
  const auto held = detail::lock();
  if (stream == nullptr) return detail::fail(cudaErrorStreamCaptureUnsupported);
  if (detail::is_capturing(stream)) return detail::fail(cudaErrorIllegalState);
  stream->capture = cudaStreamCaptureStatusActive;
  stream->mode = mode;
  stream->capturer = std::this_thread::get_id();
  detail::capturing_streams.insert(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  const auto held = detail::lock();
  if (!detail::is_capturing(stream)) return detail::fail(cudaErrorIllegalState);
  detail::capturing_streams.erase(stream);
  const CUgraph_st captured = std::exchange(stream->graph, {});
  const bool intact =
      std::exchange(stream->capture, cudaStreamCaptureStatusNone) == cudaStreamCaptureStatusActive;
  *graph = intact ? new CUgraph_st(captured) : nullptr;
  return intact ? cudaSuccess : detail::fail(cudaErrorStreamCaptureInvalidated);
}

cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode* mode) {
  std::swap(*mode, detail::thread_mode);
  return cudaSuccess;
}

cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long /*flags*/) {
  if (graph == nullptr) return detail::fail(cudaErrorInvalidValue);
  *executable = new CUgraphExec_st{*graph};
  return cudaSuccess;
}

cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t stream) {
  const auto held = detail::lock();
  for (const auto& node : executable->nodes) {
    const cudaError_t status = detail::enqueue(stream, node);
    if (status != cudaSuccess) return status;
  }
  return cudaSuccess;
}

cudaError_t cudaGraphDestroy(cudaGraph_t graph) {
  delete graph;
  return cudaSuccess;
}

cudaError_t cudaGraphExecDestroy(cudaGraphExec_t executable) {
  delete executable;
  return cudaSuccess;
}

cudaError_t cudaEventCreate(cudaEvent_t* event) {
  *event = new CUevent_st;
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  const auto held = detail::lock();
  return detail::enqueue(stream, [event] {
    *event = {true, std::chrono::steady_clock::now()};
    return cudaSuccess;
  });
}

cudaError_t cudaEventSynchronize(cudaEvent_t /*event*/) { return detail::wait(); }

cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t stop) {
  if (!start->recorded || !stop->recorded) return detail::fail(cudaErrorInvalidResourceHandle);
  *milliseconds = std::chrono::duration<float, std::milli>(stop->time - start->time).count();
  return cudaSuccess;
}
