#include "fs/abort_watchdog.h"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <string>

#include "base/fd.h"

namespace truce {
namespace {

// The file that aborts the connection when written to.
Fd OpenAbortFile(dev_t device) {
  constexpr int kMinorBits = 20;  // Connections are named by the kernel's internal device number.
  const std::string name = fmt::format("{}/abort", major(device) << kMinorBits | minor(device));
  Fd file(open(("/sys/fs/fuse/connections/" + name).c_str(), O_WRONLY | O_CLOEXEC));
  if (file.valid()) return file;
  // Containers seldom mount fusectl. Root can open a detached mount of it instead.
  const Fd context(fsopen("fusectl", FSOPEN_CLOEXEC));
  if (fsconfig(context.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0) != 0) return {};
  const Fd root(fsmount(context.get(), FSMOUNT_CLOEXEC, 0));
  return Fd(openat(root.get(), name.c_str(), O_WRONLY | O_CLOEXEC));
}

// Starts a shell that writes to `out` once `in` reaches end of file. Returns its pid, or 0.
pid_t SpawnWatcher(int in, int out) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, in, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, out, STDOUT_FILENO);
  posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO);
  posix_spawn_file_actions_addchdir_np(&actions, "/");
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  // Give the shell its own session, so that it survives a signal to our whole process group.
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  std::array<std::string, 3> words{"sh", "-c", "trap '' HUP INT TERM; read line; echo 1"};
  std::array<char*, 4> argv{words[0].data(), words[1].data(), words[2].data(), nullptr};
  std::array<char*, 1> environment{};
  pid_t pid = 0;
  if (posix_spawn(&pid, "/bin/sh", &actions, &attributes, argv.data(), environment.data()) != 0) {
    pid = 0;
  }
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return pid;
}

}  // namespace

AbortWatchdog::AbortWatchdog(dev_t device) {
  const Fd abort_file = OpenAbortFile(device);
  std::array<int, 2> ends{};
  if (!abort_file.valid() || pipe2(ends.data(), O_CLOEXEC) != 0) return;
  const Fd read_end(ends[0]);
  const Fd write_end(ends[1]);

  std::promise<bool> holding;
  std::future<bool> held = holding.get_future();
  holder_ =
      std::jthread([end = static_cast<unsigned>(write_end.get()), holding = std::move(holding),
                    disarmed = disarmed_.get_future()]() mutable {
        pthread_setname_np(pthread_self(), "truce-watchdog");
        // Keep the pipe's write end in a descriptor table private to this thread. It then closes
        // when this thread dies, even if other threads are stuck.
        holding.set_value(close_range(end + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0 &&
                          close_range(0, end - 1, 0) == 0);
        disarmed.wait();
      });
  if (held.get()) watcher_ = SpawnWatcher(read_end.get(), abort_file.get());
}

AbortWatchdog::~AbortWatchdog() {
  if (watcher_ != 0) {
    kill(watcher_, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(watcher_, nullptr, 0));
  }
  disarmed_.set_value();
}

}  // namespace truce
