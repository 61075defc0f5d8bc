// The agent's thread keeps to bare system calls. The rest of libc may allocate, take a lock or
// touch memory that is paged out, and its wrappers refuse the signals that libc keeps for itself.

#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <utility>

namespace truce::agent {

// The result, or minus the errno.
template <typename... Args>
long Call(long number, Args... args) {
  const long result = syscall(number, (long)args...);  // NOLINT(google-readability-casting)
  return result < 0 ? -errno : result;
}

// A descriptor in the agent's own table.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(long fd) : fd_(static_cast<int>(fd)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  ~Descriptor() {
    if (valid()) Call(SYS_close, fd_);
  }

  bool valid() const { return fd_ >= 0; }
  int get() const { return fd_; }
  int Release() { return std::exchange(fd_, -1); }

 private:
  int fd_ = -1;
};

using SignalSet = uint64_t;

constexpr SignalSet SetOf(int signal) { return SignalSet{1} << (signal - 1); }

// Two signals that libc keeps from programs. It sends the second to every thread on setuid.
inline constexpr int kCancelSignal = 32;
inline constexpr int kSetxidSignal = 33;

inline void BlockSignals(SignalSet signals) {
  constexpr int kSetMask = 2;
  Call(SYS_rt_sigprocmask, kSetMask, &signals, nullptr, sizeof(signals));
}

}  // namespace truce::agent
