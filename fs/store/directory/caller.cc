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
  // Threads share one umask until they ask for their own, and a new thread shares its maker's.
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
  // These calls report no failure, only the id that was in force.
  if (static_cast<gid_t>(setfsgid(user.gid)) != user.gid ||
      static_cast<uid_t>(setfsuid(user.uid)) != user.uid) {
    return Errno(EPERM);
  }
  // The kernel has checked the caller's permission, with supplementary groups that we lack. So
  // take back the capabilities that the change of user dropped, but not the one that lifts quotas.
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
