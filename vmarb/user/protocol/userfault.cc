#include "vmarb/user/protocol/userfault.h"

#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <array>

#include "base/units.h"
#include "vmarb/user/protocol/kernel_abi.h"

namespace truce {
namespace {

// With WP_ASYNC a pagemap scan can tell which pages lie in registered mappings, and which of those
// that were mapped write-protected have been written.
constexpr uint64_t kFeatures = UFFD_FEATURE_EVENT_FORK | UFFD_FEATURE_EVENT_REMAP |
                               UFFD_FEATURE_EVENT_REMOVE | UFFD_FEATURE_EVENT_UNMAP |
                               abi::kFeatureMove | abi::kFeatureWpAsync;

bool IsUserfault(int fd) {
  std::array<char, 64> target{};
  const std::string link = fmt::format("/proc/self/fd/{}", fd);
  return readlink(link.c_str(), target.data(), target.size() - 1) > 0 &&
         std::string_view(target.data()) == "anon_inode:[userfaultfd]";
}

Fd NewUserfault() {
  const Fd device = OpenUserfaultDevice();
  if (device.valid()) return Fd(ioctl(device.get(), USERFAULTFD_IOC_NEW, O_CLOEXEC));
  return Fd(static_cast<int>(syscall(SYS_userfaultfd, O_CLOEXEC)));
}

std::string KernelRelease() {
  utsname names{};
  uname(&names);
  return names.release;
}

}  // namespace

Fd OpenUserfaultDevice() { return Fd(open("/dev/userfaultfd", O_RDWR | O_CLOEXEC)); }

bool EnableUserfault(int userfault) {
  // The descriptor may come from anyone, and the same ioctl could mean anything to another file.
  if (!IsUserfault(userfault)) {
    errno = EBADF;
    return false;
  }
  uffdio_api api = {.api = UFFD_API, .features = kFeatures};
  return ioctl(userfault, UFFDIO_API, &api) == 0;
}

absl::Status CheckUserfaultSupport() {
  if (sysconf(_SC_PAGESIZE) != kFrameSize) {
    return Error("cannot manage memory: this kernel's pages are not 4 KiB");
  }
  const Fd userfault = NewUserfault();
  if (userfault.valid() && EnableUserfault(userfault.get())) return absl::OkStatus();
  if (errno == EPERM) {
    return Error(
        "cannot manage memory: the mount's daemon may not use userfaultfd with fork events, which "
        "takes CAP_SYS_PTRACE; mount as root, with --group for other users");
  }
  if (errno == ENOSYS) {
    return Error("cannot manage memory: this kernel has no userfaultfd (CONFIG_USERFAULTFD)");
  }
  if (errno == EINVAL) {
    return Error("cannot manage memory: Linux {} lacks UFFDIO_MOVE (6.8 or later has it)",
                 KernelRelease());
  }
  return ErrnoError("cannot manage memory: userfaultfd");
}

}  // namespace truce
