// The identity of a process, from the files of /proc that never wait for its address space.

#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"
#include "base/units.h"

namespace truce {

struct ProcessIdentity {
  // `directory` is from OpenProcess. Empty if the process has ended.
  static std::optional<ProcessIdentity> Read(const Fd& directory);

  // Whether it runs wholly as `uid`, unlike a setuid program that this user has started.
  bool BelongsTo(uid_t uid) const { return user == uid && !has_other_user_ids; }

  bool operator==(const ProcessIdentity&) const = default;

  pid_t parent = 0;
  // With the pid, this names one process for as long as the machine runs.
  int64_t start_time = 0;
  std::string command;  // At most 15 bytes, as in /proc/PID/comm.
  uid_t user = 0;       // The real one.
  bool has_other_user_ids = false;
  bool is_thread = false;  // The id that was asked for is not that of a process.
  bool is_kernel_thread = false;
  bool forked_without_exec = false;  // So it may share its heap with its parent.
  bool is_io_flusher = false;        // It has told the kernel that block or file I/O depends on it.
};

// Opens /proc/PID. The descriptor keeps referring to this process, even if its pid is reused.
Fd OpenProcess(pid_t pid);

// The pids in /proc, in rising order.
std::vector<pid_t> ListProcesses();

// The CPU time of all the threads of a process. Empty if there is no such process.
std::optional<Duration> CpuTimeOf(pid_t pid);

// The process's cgroup in each hierarchy, such as "/system.slice/cron.service".
std::vector<std::string> CgroupsOf(const Fd& directory);

// The names in a directory below `directory` that are numbers, such as those in "fd" or "task".
std::vector<int> NumberedEntries(int directory, const char* name);

}  // namespace truce
