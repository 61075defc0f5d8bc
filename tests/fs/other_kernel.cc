// Preloaded into a daemon, makes the kernel look like an older and a newer one at once. It refuses
// the notice to prune, as before Linux 6.18, and it sends SYNCFS, here in place of FSYNCDIR.

#undef _FORTIFY_SOURCE  // It would define read inline.

#include <linux/fuse.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <cstring>

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
extern "C" ssize_t writev(int fd, const iovec* parts, int count) {
  constexpr int32_t kPrune = 9;
  if (fuse_out_header header{}; count > 1 && parts[0].iov_len == sizeof header) {
    std::memcpy(&header, parts[0].iov_base, sizeof header);
    if (header.unique == 0 && header.error == kPrune) {
      errno = EINVAL;
      return -1;
    }
  }
  return syscall(SYS_writev, fd, parts, count);
}

extern "C" ssize_t read(int fd, void* buf, size_t nbytes) {
  const ssize_t size = syscall(SYS_read, fd, buf, nbytes);
  if (fuse_in_header header{}; size == sizeof header + sizeof(fuse_fsync_in)) {
    std::memcpy(&header, buf, sizeof header);
    if (header.len == size && header.opcode == FUSE_FSYNCDIR) {
      header.opcode = FUSE_SYNCFS;
      std::memcpy(buf, &header, sizeof header);
    }
  }
  return size;
}
