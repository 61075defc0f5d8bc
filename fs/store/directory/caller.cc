#include "fs/store/directory/caller.h"

#include <absl/cleanup/cleanup.h>
#include <linux/capability.h>
#include <sched.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <mutex>

namespace truce {
namespace {

Errno WithUmask(mode_t mask, absl::FunctionRef<Errno()> create) {
  // Threads share one umask until they unshare it, and a new thread shares its creator's. If
  // unshare fails, a lock has to protect the shared one.
  static std::mutex shared_umask;
  std::unique_lock lock(shared_umask, std::defer_lock);
  if (unshare(CLONE_FS) != 0) lock.lock();

  const mode_t before = umask(mask);
  const Errno result = create();
  umask(before);
  return result;
}

}  // namespace

Errno RunAs(User user, absl::FunctionRef<Errno()> call) {
  const gid_t own_group = getegid();
  if (geteuid() != 0 || (user.uid == 0 && user.gid == own_group)) return call();

  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> own{};
  TRUCE_TRY(Errno::Of(syscall(SYS_capget, &header, own.data())));

  const absl::Cleanup restore = [&] {
    setfsuid(0);
    setfsgid(own_group);
    syscall(SYS_capset, &header, own.data());
  };
  setfsgid(user.gid);
  setfsuid(user.uid);
  // setfsuid and setfsgid report no failure, so call them again to read the ids in force.
  if (static_cast<gid_t>(setfsgid(user.gid)) != user.gid ||
      static_cast<uid_t>(setfsuid(user.uid)) != user.uid) {
    return Errno(EPERM);
  }
  // The kernel has already checked the caller's permission, using supplementary groups that we
  // lack. So restore the capabilities that the change of user dropped, except the one that
  // overrides quotas.
  auto lent = own;
  if (user.uid != 0)
    lent[CAP_TO_INDEX(CAP_SYS_RESOURCE)].effective &= ~CAP_TO_MASK(CAP_SYS_RESOURCE);
  TRUCE_TRY(Errno::Of(syscall(SYS_capset, &header, lent.data())));
  return call();
}

Errno CreateAsCaller(const NewNode& what, absl::FunctionRef<Errno()> create) {
  return RunAs({what.uid, what.gid}, [&] { return WithUmask(what.umask, create); });
}

}  // namespace truce
