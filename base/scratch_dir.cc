#include "base/scratch_dir.h"

#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cstdlib>

#include "base/check.h"
#include "base/subprocess.h"

namespace truce {
namespace {

constexpr int kJanitorFd = 3;
constexpr timeval kLongestCleaning = {.tv_sec = 120};

// Collects commands from descriptor 3 until it is closed, then cleans. It runs as an orphan, out of
// reach of whoever kills our process tree. `umount -f` aborts a FUSE connection, which frees any
// process that is stuck on it.
constexpr const char* kJanitor = R"sh(
trap '' HUP INT TERM
PATH=$PATH:/usr/sbin:/sbin
unmount_all() {
  tac /proc/self/mountinfo | while read -r _ _ _ _ point _; do
    case $point in *\\*) point=$(printf %b "$(printf %s "$point" | sed 's/\\/\\0/g')") ;; esac
    case $point in "$1"/*) umount -cfl "$point" || fusermount3 -uz "$point" ;; esac
  done
}
{
  undo=:
  eval "$(cat <&3)"
  (eval "$undo")
  for _ in 1 2 3 4 5; do
    unmount_all "$1"
    rm -rf --one-file-system "$1" && break
    chmod -R u+rwx "$1"
    sleep 0.2
  done
} >/dev/null 2>&1 &
)sh";

}  // namespace

absl::StatusOr<ScratchDir> ScratchDir::Create(const std::filesystem::path& parent) {
  std::error_code error;
  std::string name = std::filesystem::canonical(parent, error) / "truce-XXXXXX";
  if (error) errno = error.value();
  if (error || mkdtemp(name.data()) == nullptr) {
    return ErrnoError("cannot make a directory in {}", parent.string());
  }
  std::array<int, 2> ends{};
  TRUCE_CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0);
  Fd ours(ends[0]);
  const Fd theirs(ends[1]);
  const auto hand_over = [&] {
    dup2(theirs.get(), kJanitorFd);
    fcntl(kJanitorFd, F_SETFD, 0);
    close_range(kJanitorFd + 1, ~0U, 0);
  };
  const auto started =
      OutputOf({"/bin/sh", "-c", kJanitor, "janitor", name}, std::chrono::minutes(1),
               {.directory = "/", .before_exec = hand_over});
  if (!started.ok()) {
    rmdir(name.c_str());
    return started.status();
  }
  return ScratchDir(name, std::move(ours));
}

ScratchDir::ScratchDir(std::filesystem::path path, Fd janitor)
    : path_(std::move(path)), janitor_(std::move(janitor)), creator_(getpid()) {}

ScratchDir::~ScratchDir() {
  if (!janitor_.valid() || getpid() != creator_) return;
  setsockopt(janitor_.get(), SOL_SOCKET, SO_RCVTIMEO, &kLongestCleaning, sizeof kLongestCleaning);
  shutdown(janitor_.get(), SHUT_WR);
  char nothing = 0;
  TEMP_FAILURE_RETRY(recv(janitor_.get(), &nothing, 1, 0));
}

void ScratchDir::AtCleanup(std::string_view command) const {
  const std::string line = fmt::format("undo={}\"\n$undo\"\n", ShellQuote(command));
  TRUCE_CHECK(send(janitor_.get(), line.data(), line.size(), MSG_NOSIGNAL) == std::ssize(line));
}

}  // namespace truce
