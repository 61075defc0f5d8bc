#include "tools/bench/harness/ordinary_user.h"

#include <grp.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdlib>

namespace truce {

absl::StatusOr<OrdinaryUser> OrdinaryUser::Admit(const ScratchDir& scratch) {
  if (geteuid() != 0) return OrdinaryUser(geteuid(), getegid());
  const char* caller = std::getenv("SUDO_USER");
  const passwd* account = caller != nullptr ? getpwnam(caller) : nullptr;
  if (account == nullptr || account->pw_uid == 0) account = getpwnam("nobody");
  if (account == nullptr) return Error("there is no user \"nobody\" to run programs as");
  const std::string name = account->pw_name;
  const OrdinaryUser user(account->pw_uid, account->pw_gid);
  if (chmod(scratch.path().c_str(), 0755) != 0) {
    return ErrnoError("cannot open {} to other users", scratch.path().string());
  }
  if (!RunProcess({"test", "-x", scratch.path()}, std::chrono::minutes(1), user.Running()).ok()) {
    return Error("the user {} cannot enter {}; choose another --dir", name,
                 scratch.path().parent_path().string());
  }
  return user;
}

SpawnOptions OrdinaryUser::Running(SpawnOptions options) const {
  if (geteuid() == user_) return options;
  // The directory may be on a mount that only this user can enter, so it is entered last.
  const std::string directory = std::exchange(options.directory, "/");
  options.before_exec = [*this, directory, first = std::move(options.before_exec)] {
    if (first) first();
    if (setgroups(0, nullptr) != 0 || setgid(group_) != 0 || setuid(user_) != 0) _exit(126);
    if (!directory.empty() && chdir(directory.c_str()) != 0) _exit(126);
  };
  return options;
}

absl::Status OrdinaryUser::Give(const std::filesystem::path& tree) const {
  mkdir(tree.c_str(), 0700);
  return OutputOf({"chown", "-R", fmt::format("+{}:+{}", user_, group_), tree},
                  std::chrono::minutes(10))
      .status();
}

}  // namespace truce
