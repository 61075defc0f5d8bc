// Why the user-level pager leaves a process alone.

#pragma once

#include <cstdint>
#include <string_view>

namespace truce {

enum class PagingObstacle : uint32_t {
  kNone,
  kSeccomp,
  kPreparingSandbox,
  kOtherNetwork,
  kOwnUserfaultfd,
  kSharedAddressSpace,
  kCallsBypassLibc,
  kDirectNetworkIo,
  kNoAgent,
  kTraced,
  kNoPermission,
  kNoThread,
  kNoUserfaultfd,
  kLast = kNoUserfaultfd,
};

// A clause that can follow "because".
constexpr std::string_view Describe(PagingObstacle obstacle) {
  switch (obstacle) {
    case PagingObstacle::kNone:
      break;
    case PagingObstacle::kSeccomp:
      return "it has a seccomp filter of its own";
    case PagingObstacle::kPreparingSandbox:
      return "it is setting up a sandbox";
    case PagingObstacle::kOtherNetwork:
      return "it is in another network namespace";
    case PagingObstacle::kOwnUserfaultfd:
      return "it uses userfaultfd itself";
    case PagingObstacle::kSharedAddressSpace:
      return "it shares its address space with another process";
    case PagingObstacle::kCallsBypassLibc:
      return "it has threads, and calls fork or mremap without libc";
    case PagingObstacle::kDirectNetworkIo:
      return "it may do direct I/O on a filesystem that does not pin its buffers";
    case PagingObstacle::kNoAgent:
      return "its program has not loaded the agent";
    case PagingObstacle::kTraced:
      return "a debugger or tracer is attached to it";
    case PagingObstacle::kNoPermission:
      return "the pager may not trace it";
    case PagingObstacle::kNoThread:
      return "the agent's thread cannot start in it";
    case PagingObstacle::kNoUserfaultfd:
      return "it cannot get a userfaultfd";
  }
  return "";
}

}  // namespace truce
