#include "fs/watch/open_gate.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/fanotify.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <memory>

namespace truce {
namespace {

// True if `fd` is the file's only open, which is when the kernel grants a write lease. Another open
// during the lease sends us a signal, so choose one that is ignored by default.
bool IsSoleOpen(int fd) {
  return fcntl(fd, F_SETSIG, SIGURG) == 0 && fcntl(fd, F_SETLEASE, F_WRLCK) == 0 &&
         fcntl(fd, F_SETLEASE, F_UNLCK) == 0;
}

}  // namespace

void OpenGate::Start(Listener listener) {
  group_.Reset(fanotify_init(FAN_CLASS_CONTENT | FAN_UNLIMITED_QUEUE | FAN_NONBLOCK | FAN_CLOEXEC,
                             O_RDONLY | O_LARGEFILE | O_CLOEXEC));
  if (!group_.valid()) return;
  listener_ = std::move(listener);
  stop_event_.Reset(eventfd(0, EFD_CLOEXEC));
  thread_ = std::jthread([this] { Run(); });
  pthread_setname_np(thread_.native_handle(), "truce-gate");
}

void OpenGate::Stop() {
  if (!thread_.joinable()) return;
  {
    const MutexLock lock(mutex_);
    stopped_ = true;
    guarded_.clear();
    fanotify_mark(group_.get(), FAN_MARK_FLUSH, 0, AT_FDCWD, nullptr);
  }
  reports_.AwaitIdle();
  eventfd_write(stop_event_.get(), 1);
  thread_ = {};
  const MutexLock lock(mutex_);
  group_.Reset();
}

bool OpenGate::Guard(NodeId file) {
  bool alone = false;
  const auto guard = [&](int fd) {
    const MutexLock lock(mutex_);
    if (stopped_ || fanotify_mark(group_.get(), FAN_MARK_ADD, FAN_OPEN_PERM, fd, nullptr) != 0) {
      return;
    }
    guarded_[InodeOf(fd)] = file;
    // Other opens now wait for our permission, so none of them can run into the lease.
    alone = IsSoleOpen(fd);
  };
  return store_.WithLocalFile(file, guard).ok() && alone;
}

void OpenGate::Release(NodeId file) {
  const auto release = [&](int fd) {
    const MutexLock lock(mutex_);
    if (guarded_.erase(InodeOf(fd)) == 0) return;
    fanotify_mark(group_.get(), FAN_MARK_REMOVE, FAN_OPEN_PERM, fd, nullptr);
  };
  store_.WithLocalFile(file, release).Ignore();
}

OpenGate::Inode OpenGate::InodeOf(int fd) {
  struct stat status {};
  fstat(fd, &status);
  return {status.st_dev, status.st_ino};
}

void OpenGate::Run() {
  const pid_t self = getpid();
  while (true) {
    std::array events{pollfd{stop_event_.get(), POLLIN}, pollfd{group_.get(), POLLIN}};
    poll(events.data(), events.size(), -1);
    if (events[0].revents != 0) return;
    fanotify_event_metadata event{};
    if (read(group_.get(), &event, sizeof event) != sizeof event) continue;

    const auto opened = std::make_shared<Fd>(event.fd);
    const MutexLock lock(mutex_);
    const auto found = guarded_.find(InodeOf(event.fd));
    if (event.pid == self || found == guarded_.end()) {
      Allow(*opened);
      continue;
    }
    reports_.Post(this, [this, opened, file = found->second] {
      listener_(file);
      Allow(*opened);
    });
  }
}

void OpenGate::Allow(const Fd& opened) const {
  const fanotify_response response{.fd = opened.get(), .response = FAN_ALLOW};
  // This fails only if the other process has been killed meanwhile.
  Errno::Of(write(group_.get(), &response, sizeof response)).Ignore();
}

}  // namespace truce
