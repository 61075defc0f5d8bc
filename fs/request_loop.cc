#include "fs/request_loop.h"

#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "base/blocking.h"
#include "base/check.h"
#include "base/clock.h"

namespace truce {
namespace {

constexpr uint32_t kTmpfileOpcode = 51;  // FUSE_TMPFILE, which older headers lack.
constexpr size_t kMostThreads = 128;
constexpr Bytes kHeaderRoom = KiB(4);
constexpr Duration kPollingTime = std::chrono::microseconds(50);
constexpr int64_t kLongestBackOff = 255;
// A thread that is not needed for this long ends, and its buffer with it.
constexpr Duration kLongestReserve = std::chrono::seconds(2);
// After this many requests in a row from one thread, we treat it as the only caller.
constexpr int64_t kSoleCallerRun = 64;
constexpr Bytes kSmallTransfer = KiB(64);
constexpr Duration kStandbyTick = std::chrono::milliseconds(2);

const fuse_in_header& HeaderOf(const char* request) {
  return *reinterpret_cast<const fuse_in_header*>(request);
}

// The kernel sends these in the background, so a request that comes just after one is no sign of a
// second program.
bool NobodyWaitsFor(const char* request) {
  const uint32_t opcode = HeaderOf(request).opcode;
  return opcode == FUSE_RELEASE || opcode == FUSE_RELEASEDIR || opcode == FUSE_FORGET ||
         opcode == FUSE_BATCH_FORGET;
}

// The size of a READ or a WRITE, and 0 for any other request.
Bytes TransferOf(const char* request) {
  const char* body = request + sizeof(fuse_in_header);
  const uint32_t opcode = HeaderOf(request).opcode;
  if (opcode == FUSE_READ) return Bytes(reinterpret_cast<const fuse_read_in*>(body)->size);
  return Bytes(opcode == FUSE_WRITE ? reinterpret_cast<const fuse_write_in*>(body)->size : 0);
}

bool HasRequest(int device) {
  pollfd event{device, POLLIN};
  return poll(&event, 1, 0) == 1;
}

}  // namespace

RequestLoop::RequestLoop(fuse_session* session, Bytes largest_write,
                         std::function<void()> on_disconnect, Interceptor intercept)
    : session_(session),
      device_(fuse_session_fd(session)),
      buffer_size_((largest_write + kHeaderRoom).count()),
      on_disconnect_(std::move(on_disconnect)),
      intercept_(std::move(intercept)),
      stop_event_(eventfd(0, EFD_CLOEXEC)) {
  TRUCE_CHECK(fcntl(device_, F_SETFL, O_NONBLOCK) == 0);
  const MutexLock lock(mutex_);
  AddThread();
}

RequestLoop::~RequestLoop() {
  Stop();
  std::vector<std::jthread> threads;
  const MutexLock lock(mutex_);
  threads.swap(threads_);
}

void RequestLoop::AddThread() {
  pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), "truce-fuse");
}

void RequestLoop::Retire() {
  const auto self = std::ranges::find(threads_, std::this_thread::get_id(), &std::jthread::get_id);
  retired_ = std::move(*self);  // Joins the thread that retired before this one.
  threads_.erase(self);
}

void RequestLoop::Work() {
  const auto buffer = std::make_unique_for_overwrite<char[]>(buffer_size_);
  while (AwaitListenerRole()) {
    size_t size = 0;
    do {
      size = Receive(buffer.get());
    } while (size > 0 && Serve(buffer.get(), size));
  }
}

bool RequestLoop::AwaitListenerRole() {
  const MutexLock lock(mutex_);
  while (has_standby_ && !stopping_) {
    ++in_reserve_;
    const bool called = reserve_.WaitFor(mutex_, kLongestReserve);
    --in_reserve_;
    if (!called && has_standby_ && !stopping_) {
      Retire();
      return false;
    }
  }
  has_standby_ = true;
  while (listener_ != Listener::kNone && !stopping_) {
    const uint64_t seen = requests_;
    if (standby_.WaitFor(mutex_, kStandbyTick) || requests_ != seen || stopping_) continue;
    if (listener_ != Listener::kListening)
      break;  // The listener has been on one request all this time.
    standby_asleep_ = true;
    standby_.Wait(mutex_);
    standby_asleep_ = false;
  }
  if (stopping_) return false;
  has_standby_ = false;
  listener_ = Listener::kListening;
  ++requests_;
  if (in_reserve_ > 0) {
    reserve_.Signal();
  } else if (threads_.size() < kMostThreads) {
    AddThread();
  }
  return true;
}

bool RequestLoop::NoteCaller(const char* request) {
  const uint32_t caller = HeaderOf(request).pid;
  if (NobodyWaitsFor(request) || caller == 0) return false;
  same_caller_run_ = std::exchange(last_caller_, caller) == caller ? same_caller_run_ + 1 : 0;
  return same_caller_run_ >= kSoleCallerRun;
}

bool RequestLoop::Serve(char* request, size_t size) {
  // The only caller is waiting for this answer, so a second thread would have nothing to serve.
  const bool alone = NoteCaller(request) && TransferOf(request) <= kSmallTransfer;
  const uint32_t opcode = HeaderOf(request).opcode;
  const bool brief = alone && (opcode == FUSE_READ || opcode == FUSE_OPEN);
  uint64_t number = 0;
  {
    const MutexLock lock(mutex_);
    number = ++requests_;
    listener_ = Listener::kServing;
    if (standby_asleep_) standby_.Signal();
  }
  const BlockingWatch watch([this, number, brief] {
    if (brief) return;
    const MutexLock lock(mutex_);
    if (requests_ != number) return;
    listener_ = Listener::kNone;
    standby_.Signal();
  });
  if (!alone && !NobodyWaitsFor(request) && HasRequest(device_)) BlockingWatch::AboutToBlock();
  // libfuse before 3.17 has no handler for this request, which has the same form as CREATE.
  if (opcode == kTmpfileOpcode) reinterpret_cast<fuse_in_header*>(request)->opcode = FUSE_CREATE;
  const fuse_buf buffer{.size = size, .mem = request};
  if (!intercept_ || !intercept_(request)) fuse_session_process_buf(session_, &buffer);
  const MutexLock lock(mutex_);
  if (stopping_ || (requests_ != number && listener_ != Listener::kNone)) return false;
  // Bump the count, so that the previous listener sees that it was replaced.
  if (requests_ != number) ++requests_;
  listener_ = Listener::kListening;
  return true;
}

std::optional<size_t> RequestLoop::Poll(char* buffer) {
  std::optional<size_t> size = TryRead(buffer);
  if (size || polls_to_skip_-- > 0) return size;
  const Instant deadline = SystemClock().Now() + kPollingTime;
  bool in_time = true;
  while (!size && in_time) {
    size = TryRead(buffer);
    in_time = SystemClock().Now() < deadline;
  }
  // Back off when polling finds nothing, because programs are slow to ask or need this same CPU.
  back_off_ = in_time ? back_off_ * 7 / 8 : std::min(back_off_ * 2 + 1, kLongestBackOff);
  polls_to_skip_ = in_time ? 0 : back_off_;
  return size;
}

size_t RequestLoop::Receive(char* buffer) {
  std::optional<size_t> size = Poll(buffer);
  while (!size) {
    std::array events{pollfd{device_, POLLIN}, pollfd{stop_event_.get(), POLLIN}};
    poll(events.data(), events.size(), -1);
    if (events[1].revents != 0) return 0;
    size = TryRead(buffer);
  }
  return *size;
}

std::optional<size_t> RequestLoop::TryRead(char* buffer) {
  const ssize_t size = read(device_, buffer, buffer_size_);
  if (size > 0) return size;
  if (errno == EAGAIN || errno == EINTR || errno == ENOENT) return std::nullopt;
  fuse_session_exit(session_);
  if (Stop() && on_disconnect_) on_disconnect_();
  return 0;
}

bool RequestLoop::Stop() {
  eventfd_write(stop_event_.get(), 1);
  const MutexLock lock(mutex_);
  standby_.SignalAll();
  reserve_.SignalAll();
  return !std::exchange(stopping_, true);
}

}  // namespace truce
