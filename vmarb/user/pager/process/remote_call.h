// Makes a thread of another process call a function, and then carry on as if nothing had happened.
//
// The thread is stopped with ptrace for some microseconds. No signal is sent, so a system call that
// it sleeps in is restarted, as after Ctrl-Z or a suspend of the machine. Only on x86-64.

#pragma once

#include <sys/types.h>

#include <array>
#include <cstdint>
#include <functional>
#include <optional>

namespace truce {

struct RemoteFunction {
  uint64_t address = 0;
  uint64_t stack = 0;
  // It does not return, but ends in an endless loop with this in the register rdi.
  uint64_t end_marker = 0;
};

enum class RemoteCallResult {
  kDone,
  kTryAgain,
  kRefused,
  kForeignThread,  // It lacks libc's thread-local storage, as in a Go program.
};

// Waits until the thread stops, which can take any time. `choose` runs once it has, and gives the
// function, or nothing to let the thread go.
RemoteCallResult CallInThread(pid_t thread,
                              const std::function<std::optional<RemoteFunction>()>& choose);

// Whether a sleep in this system call goes on unchanged after the thread has been stopped.
enum class Resumption {
  kExact,
  kInterrupted,  // It returns EINTR, since its time limit would otherwise start again.
  kUnknown,      // It may return early with a part of its work done.
};
Resumption ResumptionOf(long system_call, const std::array<uint64_t, 6>& arguments);

}  // namespace truce
