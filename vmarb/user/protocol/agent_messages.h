// What a job's pager and the agent in one of its processes say to each other. The pager does not
// trust the agent, because the process may have fewer rights than the job began with.
//
// Each process that loads the agent, or is forked from one that has, sends one kAnnounce and hangs
// up. It has no agent thread until the pager needs one, and starts it through AgentControl.
//
// The thread connects and sends kHello. From then on the pager sends one request at a time:
//
//   request               answer
//   kAttach, kInherit     kAttached
//   kTake                 kTaken
//   kReturn               kReturned
//   any other             kReady
//
// The first request is kInherit if the cookie names a forked address space, and otherwise kRelease.
// Each kTake is followed by any number of kReturn, and then by kClear.
//
// The agent also passes on requests from the program's threads, one at a time: see ProgramRequest.

#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "vmarb/user/protocol/obstacle.h"

namespace truce {

// "UID:MAKER:PAGER:FILTERS:NAME:TOKEN": the user and the process that made the pager's abstract
// socket, the pager's pid, how many seccomp filters the job began with, the socket's name, and the
// secret that admits an agent.
inline constexpr const char* kPagerVariable = "TRUCE_PAGER";
// Announcements go to a second socket, whose name ends with this character. The pager reads them
// in batches, so that a short command does not wake it.
inline constexpr char kAnnouncementSuffix = '+';
inline constexpr size_t kTokenLength = 32;
inline constexpr const char* kAgentThreadName = "truce-agent";

inline constexpr uint64_t kPageSize = 4096;
// The most pages that move at once. This is also the size of a run, and of the largest pipe that an
// unprivileged process may have by default.
inline constexpr uint32_t kRunPages = 256;
inline constexpr uint64_t kRunSize = kRunPages * kPageSize;

// Addresses from `begin` up to `end`.
struct Range {
  uint64_t begin = 0;
  uint64_t end = 0;

  static constexpr Range OfPages(uint64_t begin, uint64_t pages) {
    return {begin, begin + pages * kPageSize};
  }
  constexpr bool empty() const { return begin >= end; }
  constexpr uint64_t size() const { return end - begin; }
  constexpr uint64_t pages() const { return size() / kPageSize; }
  constexpr bool Contains(uint64_t address) const { return begin <= address && address < end; }
  constexpr Range Clip(Range other) const {
    return {begin > other.begin ? begin : other.begin, end < other.end ? end : other.end};
  }
  constexpr bool Overlaps(Range other) const { return !Clip(other).empty(); }
  bool operator==(const Range&) const = default;
};

// The agent's one mapping, made when its thread first starts. It is never paged, and a fork
// wipes it.
struct AgentMemory {
  static constexpr uint64_t kSize = 4 * kPageSize + kRunSize + (uint64_t{128} << 10);

  constexpr Range all() const { return {begin, begin + kSize}; }
  // The pager answers a fault here with the secret number of the address space.
  constexpr Range cookie_page() const { return Range::OfPages(begin, 1); }
  // For a forked child that has no agent thread. The pager answers a fault here, with a nonzero
  // word, once the child has all of its pages. If the pager dies first, the page reads as zeros.
  constexpr Range restored_page() const { return Range::OfPages(cookie_page().end, 1); }
  // Where pages go on their way out.
  constexpr Range staging() const { return Range::OfPages(restored_page().end, kRunPages); }
  // All of the above, which are registered with the userfaultfd.
  constexpr Range head() const { return {begin, staging().end}; }
  // The only page that is registered with the fork gate (see ForkGate).
  constexpr Range gate_page() const { return Range::OfPages(head().end, 1); }
  constexpr Range stack() const { return {gate_page().end, all().end - kPageSize}; }
  // What the thread pointer points to.
  constexpr Range thread_block() const { return {stack().end, all().end}; }

  uint64_t begin = 0;
};

// What the pager reads from a process's memory to decide whether, and how, to start its agent.
struct AgentControl {
  // The function never returns. It ends in an endless loop, with this in the register rdi.
  static constexpr uint64_t kStartFinished = 0x7472756365;

  // The job's token. Anything else means that the process has since run another program.
  std::array<char, kTokenLength> token{};
  // A function that starts the thread, and the top of a stack to call it on.
  uint64_t start_function = 0;
  uint64_t start_stack = 0;
  PagingObstacle obstacle = PagingObstacle::kNone;
  // Not 0 once the program has tested for seccomp. If it has one thread, it may be about to enter a
  // sandbox that allows no second thread.
  uint32_t probed_seccomp = 0;
};

// A thread of the program waits for the answer to one of these. The agent evicts nothing from
// before the request until the call that it is about has returned.
struct ProgramRequest {
  enum class Kind : uint32_t {
    // libc's fork. With one thread the child may inherit evicted pages. With more,
    // like kRestoreAll.
    kBeforeFork,
    kAfterFork,    // libc's fork has returned, or failed, after an answer of involves_evicted.
    kRestoreAll,   // Any other way to fork. Answered when no page that a child gets is evicted.
    kBeforeRemap,  // `range` is about to move. Answered when all earlier events are applied.
    kAfterRemap,   // Answered when the move is applied too.
    kLeave,        // The pager restores all pages, sends kRelease and hangs up. No answer.
  };

  Kind kind = Kind::kLeave;
  Range range;
};

// What the kernel said of a page. Only kMoved is certain: any other may have moved all the same.
enum class PageFate : uint8_t {
  kLeft,    // Gone meanwhile, locked or read-only, or the address space is changing.
  kMoved,   // It has arrived.
  kShared,  // Shared since a fork, or pinned for I/O.
};

struct AgentMessage {
  enum class Kind : uint32_t {
    kAnnounce,
    kHello,
    kObjectHello,  // Like kHello, but object_messages.h says what follows.
    kAttached,     // After kAttach, it comes with the new userfaultfd and fork gate.
    kTaken,
    kReturned,
    kReady,
    kProgramRequest,
  };

  Kind kind = Kind::kReady;
  // kAttached: not 0 if the agent has all that it needs to move pages.
  uint32_t equipped = 0;
  // kTaken: not 0 if nothing was tried, because a thread is in a call that forbids it.
  // kReturned: not 0 if an event came up before all pages were tried.
  uint32_t postponed = 0;
  // kAnnounce: not 0 if the process was just forked, and so shares pages with its parent.
  uint32_t forked = 0;

  // The first message on a connection.
  uint32_t loaded_late = 0;  // Not 0 if libtruce loaded the agent, whose wrappers then see no call.
  std::array<char, kTokenLength> token{};
  uint64_t control = 0;  // The address of the AgentControl.
  // kHello.
  uint64_t cookie = 0;
  AgentMemory memory;

  ProgramRequest request;
  // kTaken and kReturned: one for each page asked for, in order. After kTaken the pipe holds a page
  // for each too, which is zeros for one that did not move.
  std::array<PageFate, kRunPages> fates{};
};

struct PagerMessage {
  enum class Kind : uint32_t {
    kAttach,   // Comes with the pipe and, if there is one, /dev/userfaultfd.
    kInherit,  // Comes with the pipe, and the userfaultfd and fork gate that the fork made.
    kTake,     // Move `ranges` to the staging area, and from there into the pipe.
    kReturn,   // Move pages from `first_staged` on back to the one range in `ranges`.
    kClear,    // Empty the staging area.
    kUnshare,  // Make `ranges` this process's own, by a write fault on each page.
    kDiscard,  // Drop the pages of `ranges`.
    kRelease,  // No page is evicted: close the userfaultfd and the fork gate.
    // These two may come at any time, and get no answer.
    kAbort,    // A page is lost: say so, and end the process.
    kProceed,  // Answers a ProgramRequest.
  };

  Kind kind = Kind::kRelease;
  // kProceed: not 0 if the call will copy or move pages that are evicted.
  uint32_t involves_evicted = 0;
  uint32_t first_staged = 0;  // kReturn: a page's index in the staging area.
  uint32_t range_count = 0;
  std::array<Range, kRunPages> ranges{};
};

}  // namespace truce
