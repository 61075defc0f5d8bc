// What a job's pager and the agent in one of its processes say to each other. The pager does not
// trust the agent: the process may have fewer rights than the job began with.
//
// The agent opens with kHello. From then on the pager sends one request at a time:
//
//   request               answer
//   kAttach, kInherit     kAttached
//   kTake                 kTaken, then kReady
//   any other             kReady
//
// The first request is kInherit if the cookie names a forked address space, and otherwise kRelease.

#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace truce {

// "UID:PID:NAME:TOKEN": who made the pager's abstract socket, its name, and the secret that admits
// an agent.
inline constexpr const char* kPagerVariable = "TRUCE_PAGER";
inline constexpr size_t kTokenLength = 32;
inline constexpr const char* kAgentThreadName = "truce-agent";

inline constexpr uint64_t kPageSize = 4096;
// The most that moves at once. It is also the size of a run, and the largest pipe anyone may have.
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

// The one mapping that the agent makes, when it is loaded. It is never paged.
struct AgentMemory {
  // The stack also holds the program's static thread-local storage.
  static constexpr uint64_t kSize = kPageSize + kRunSize + (uint64_t{1} << 20);

  constexpr Range all() const { return {begin, begin + kSize}; }
  constexpr Range cookie_page() const { return Range::OfPages(begin, 1); }
  // Where pages go on their way out.
  constexpr Range staging() const { return Range::OfPages(cookie_page().end, kRunPages); }
  // A thread faults on the first before it calls mremap, and on the second after; see Fence.
  constexpr Range fence_entry() const { return Range::OfPages(staging().end, 1); }
  constexpr Range fence_exit() const { return Range::OfPages(fence_entry().end, 1); }
  // All of the above. They are registered, and a fork wipes them.
  constexpr Range head() const { return {begin, fence_exit().end}; }
  constexpr Range stack() const { return {head().end, all().end}; }

  uint64_t begin = 0;
};

// What the kernel said of a page. Only kMoved is certain: any other may have moved all the same.
enum class PageFate : uint8_t {
  kLeft,    // Gone meanwhile, locked or read-only, or the address space is changing.
  kMoved,   // It is in the staging area.
  kShared,  // Shared since a fork, or pinned for I/O.
};

struct AgentMessage {
  enum class Kind : uint32_t {
    kHello,
    kObjectHello,  // Like kHello, but object_messages.h says what follows.
    kAttached,     // Comes with the new userfaultfd, after kAttach.
    kTaken,
    kReady,
    kLeaving,  // Asks for all pages back. The pager then sends kRelease and hangs up.
  };

  Kind kind = Kind::kReady;
  // kAttached: not 0 if it has all that it needs to move pages.
  uint32_t equipped = 0;

  // kHello.
  std::array<char, kTokenLength> token{};
  uint64_t cookie = 0;
  AgentMemory memory;
  // kTaken: one for each page asked for, in order. The pipe holds a page for each too, which is
  // zeros for one that did not move.
  std::array<PageFate, kRunPages> fates{};
};

struct PagerMessage {
  enum class Kind : uint32_t {
    kAttach,   // Comes with the pipe and, if there is one, /dev/userfaultfd.
    kInherit,  // Comes with the pipe and the userfaultfd that the fork made.
    kTake,     // Move `ranges` to the staging area, and from there into the pipe.
    kUnshare,  // Make `ranges` this process's own, by a write fault on each page.
    kDiscard,  // Drop the pages of `ranges`.
    kRelease,  // No page is away: let go of the userfaultfd.
    kAbort,    // A page is lost: say so, and end the process.
  };

  Kind kind = Kind::kRelease;
  uint32_t range_count = 0;
  std::array<Range, kRunPages> ranges{};
};

}  // namespace truce
