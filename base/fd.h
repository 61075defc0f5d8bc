#pragma once

#include <fcntl.h>

#include <optional>
#include <string>
#include <utility>

namespace truce {

// Owns a file descriptor.
class Fd {
 public:
  Fd() = default;
  // A negative `fd`, as a failed call returns it, gives an empty handle.
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(other.Release()) {}
  Fd& operator=(Fd&& other) noexcept {
    Reset(other.Release());
    return *this;
  }
  ~Fd() { Reset(); }

  bool valid() const { return fd_ >= 0; }
  int get() const { return fd_; }
  int Release() { return std::exchange(fd_, -1); }
  // Closes the old descriptor, leaving errno as it was.
  void Reset(int fd = -1);

 private:
  int fd_ = -1;
};

// A descriptor that names this very process, even after its pid is reused. Sets errno on failure.
Fd OpenPidfd(pid_t process);

// All of a file, from its start. Suits /proc, whose files have no size. Sets errno on failure.
std::optional<std::string> ReadWholeFile(int fd);
std::optional<std::string> ReadWholeFile(const std::string& path, int directory = AT_FDCWD);

}  // namespace truce
