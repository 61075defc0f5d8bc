#include "base/fd.h"

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>

namespace truce {

void Fd::Reset(int fd) {
  if (valid()) {
    const int saved = errno;
    close(fd_);
    errno = saved;
  }
  fd_ = fd;
}

Fd OpenPidfd(pid_t process) { return Fd(static_cast<int>(syscall(SYS_pidfd_open, process, 0))); }

std::optional<std::string> ReadWholeFile(int fd) {
  std::string text;
  std::array<char, 16384> chunk;
  while (true) {
    const ssize_t got = pread(fd, chunk.data(), chunk.size(), static_cast<off_t>(text.size()));
    if (got == 0) return text;
    if (got > 0) {
      text.append(chunk.data(), got);
    } else if (errno != EINTR) {
      return std::nullopt;
    }
  }
}

std::optional<std::string> ReadWholeFile(const std::string& path, int directory) {
  const Fd file(openat(directory, path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return std::nullopt;
  return ReadWholeFile(file.get());
}

}  // namespace truce
