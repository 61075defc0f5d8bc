// The pager's end of a userfaultfd. Nothing here waits.

#pragma once

#include <linux/userfaultfd.h>

#include <cstddef>
#include <optional>

#include "base/fd.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

class UserfaultFile {
 public:
  enum class Outcome {
    kDone,
    kTryAgain,   // An event is outstanding, or the kernel is short of memory.
    kPresent,    // The next page is there already.
    kNotMapped,  // The range does not lie within one registered mapping.
    kGone,       // The process has exited or called exec.
  };
  struct Progress {
    uint64_t pages = 0;
    Outcome outcome = Outcome::kDone;
  };

  explicit UserfaultFile(Fd fd);

  int fd() const { return fd_.get(); }
  // False until somebody has called EnableUserfault on it.
  bool enabled() const;

  bool HasMessage() const;
  std::optional<uffd_msg> Read() const;

  // kDone if no event is outstanding: none is unread, and none about to be queued.
  Outcome Probe() const;

  // These wake the threads that wait for the pages they supply.
  Progress Copy(Range range, const std::byte* content, bool write_protected = false) const;
  Progress Zero(Range range) const;
  // Makes a touch of the page raise SIGBUS.
  Outcome Poison(uint64_t page) const;
  void Wake(uint64_t page) const;

  // These wait for whatever is changing or moving pages in the address space.
  bool Register(Range range) const;
  // A touch of such a range does not fault.
  bool RegisterForEventsOnly(Range range) const;
  void Unregister(Range range) const;

 private:
  Fd fd_;
};

}  // namespace truce
