// What /proc tells about one process. It never shows the content of its memory.

#pragma once

#include <sys/types.h>

#include <array>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/fd.h"
#include "base/units.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

struct Mapping {
  Range range;
  bool anonymous = false;  // Private, with no file behind it, and not the main stack.
  bool has_file = false;   // Shared anonymous memory has one too.
  bool writable = false;
  bool guard = false;  // No access at all.
};

struct ThreadState {
  pid_t id = 0;
  char state = '?';  // As ps shows it.
};

struct SystemCallState {
  long number = 0;
  std::array<uint64_t, 6> arguments{};
};

// The restrictions that a thread passes on to threads that it creates, and its tracer.
struct Confinement {
  int64_t seccomp_filters = 0;
  bool no_new_privileges = false;
  ino_t network = 0;  // Its namespace.
  pid_t tracer = 0;
};

class ProcessView {
 public:
  explicit ProcessView(pid_t pid);

  pid_t pid() const { return pid_; }
  pid_t Parent() const;
  std::string Command() const;
  Frames AnonymousResident() const;
  // The part of AnonymousResident that is shared and charged to other processes. Walks page tables.
  Frames AnonymousChargedToOthers() const;
  // Of all its threads together, those that have ended too.
  std::optional<Duration> CpuTime() const;

  // Opens the /proc files for the next five methods. They stay readable if the process drops its
  // privileges, and never show a program that it later execs. They work for as long as `thread`
  // lives. False if access is refused.
  bool OpenAddressSpace(pid_t thread);
  std::vector<Mapping> Mappings() const;
  // What a child of this process would not get: MADV_DONTFORK and MADV_WIPEONFORK.
  std::vector<Range> NotInherited() const;
  // Those pages of `range` that have a frame and lie in a registered mapping.
  std::vector<Range> ResidentRegistered(Range range) const;
  // Those of a registered mapping that are neither in RAM nor in Linux's swap.
  std::vector<Range> Holes(Range range) const;
  // Those pages of `range` that are there, and are not write-protected.
  std::vector<Range> Written(Range range) const;

  std::vector<ThreadState> Threads() const;
  // Far cheaper than Threads. 0 for a process that is gone.
  int ThreadCount() const;
  // The main thread's id, or a live thread's if the main thread has exited. /proc shows no memory
  // for a thread that has exited.
  pid_t LiveThread() const;
  // Empty if no thread has that name.
  std::optional<pid_t> FindThread(std::string_view name) const;
  char StateOf(pid_t thread) const;
  // Zero for a thread that is gone. A large underestimate if the kernel lacks scheduler statistics.
  Duration ThreadCpuTime(pid_t thread) const;
  // Empty unless the thread sleeps in a system call.
  std::optional<SystemCallState> SystemCallOf(pid_t thread) const;
  Confinement ConfinementOf(pid_t thread) const;
  // An address in the thread's control block, or 0.
  static uint64_t ControlBlockOf(pid_t thread);

 private:
  struct Categories {
    uint64_t all_of = 0;
    uint64_t any_of = 0;
    uint64_t none_of = 0;
  };

  std::string Read(const std::string& name) const;
  std::string Read(pid_t thread, std::string_view name) const;
  // The registered pages of `range` that are as `wanted`.
  std::vector<Range> Scan(Range range, Categories wanted) const;

  pid_t pid_;
  clockid_t cpu_clock_ = 0;
  Fd directory_;
  Fd statm_;
  Fd maps_;
  Fd smaps_;
  Fd pagemap_;
};

}  // namespace truce
