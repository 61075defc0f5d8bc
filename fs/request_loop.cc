#include "fs/request_loop.h"

#include <fuse_lowlevel.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/check.h"

namespace truce {
namespace {

constexpr size_t kMostThreads = 128;
constexpr Bytes kHeaderRoom = KiB(4);

}  // namespace

RequestLoop::RequestLoop(fuse_session* session, Bytes largest_write,
                         std::function<void()> on_disconnect)
    : session_(session),
      device_(fuse_session_fd(session)),
      buffer_size_((largest_write + kHeaderRoom).count()),
      on_disconnect_(std::move(on_disconnect)),
      stop_event_(eventfd(0, EFD_CLOEXEC)),
      poller_(epoll_create1(EPOLL_CLOEXEC)) {
  TRUCE_CHECK(fcntl(device_, F_SETFL, O_NONBLOCK) == 0);
  for (const int fd : {device_, stop_event_.get()}) {
    epoll_event event{.events = EPOLLIN, .data = {.fd = fd}};
    TRUCE_CHECK(epoll_ctl(poller_.get(), EPOLL_CTL_ADD, fd, &event) == 0);
  }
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
  ++idle_;
  pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), "truce-fuse");
}

void RequestLoop::Work() {
  const auto buffer = std::make_unique_for_overwrite<char[]>(buffer_size_);
  while (const size_t size = Receive(buffer.get())) {
    {
      const MutexLock lock(mutex_);
      if (--idle_ == 0 && !stopping_ && threads_.size() < kMostThreads) AddThread();
    }
    const fuse_buf request{.size = size, .mem = buffer.get()};
    fuse_session_process_buf(session_, &request);
    const MutexLock lock(mutex_);
    if (stopping_) return;
    ++idle_;
  }
}

size_t RequestLoop::Receive(char* buffer) {
  while (true) {
    epoll_event event{};
    if (epoll_wait(poller_.get(), &event, 1, -1) != 1) continue;
    if (event.data.fd != device_) return 0;
    const ssize_t size = read(device_, buffer, buffer_size_);
    if (size > 0) return size;
    if (errno == EAGAIN || errno == EINTR || errno == ENOENT) continue;
    fuse_session_exit(session_);
    if (Stop() && on_disconnect_) on_disconnect_();
    return 0;
  }
}

bool RequestLoop::Stop() {
  eventfd_write(stop_event_.get(), 1);
  const MutexLock lock(mutex_);
  return !std::exchange(stopping_, true);
}

}  // namespace truce
