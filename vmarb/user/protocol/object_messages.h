// What libtruce and a job's pager say to each other about one memory object. The pager trusts none
// of it, and never waits for it.
//
// The library opens with an ObjectSetup, whose kDone comes with the ObjectChannel's memory. After
// that each side has at most one request of each row under way:
//
//   from     request                                      answer
//   library  kWriteBack, kFlush, kLock, kPin, kClose      kDone
//   library  kUnlock, kUnpin, kDeactivate, kWillNeed      none
//   pager    kRead, kAskToUnlock                          kRead
//   pager    kWrite                                       kWrite
//   pager    kChoose                                      kChoose
//   pager    kEvents                                      none; the library empties the ring
//
// Pages here are the object's, and are numbered from 0.

#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

inline constexpr uint32_t kObjectProtocol = 1;

// The agent exports this. It returns a new connection to the pager, or minus the errno.
using ConnectObjectFunction = int();
inline constexpr const char* kConnectObjectSymbol = "truce_agent_connect_object";

// A job that the kernel pages has no pager and no agent. There this variable holds the path of the
// agent, a newline, and the start of a shell command that runs a program with a pager. libtruce
// then loads the agent itself, and gives it that pager's address through the function below.
inline constexpr const char* kPagerOnDemandVariable = "TRUCE_PAGER_ON_DEMAND";
using JoinJobFunction = void(const char* address);
inline constexpr const char* kJoinJobSymbol = "truce_agent_join_job";

// All but the last have the same numbers in truce.h.
enum class PageEvent : uint8_t {
  kEntered,
  kLeft,
  kReferenced,
  kActivated,
  kDeactivated,
  kDirtied,
  kCleaned,
  kAllLeft,  // Events were lost. Those that follow introduce every page again.
};

constexpr uint32_t BitOf(PageEvent event) { return 1U << static_cast<int>(event); }

struct ObjectSetup {
  uint32_t protocol = kObjectProtocol;
  uint32_t events = 0;  // For a policy of the program's own.
  // Starts on a run boundary, and shares its last run with no other paged memory.
  Range range;
  uint64_t page_size = 0;
  uint8_t has_pager = 0;
  uint8_t has_policy = 0;
  uint8_t read_only = 0;
  std::array<char, 29> policy_name{};
};

struct ObjectMessage {
  enum class Kind : uint32_t {
    kDone,
    kWriteBack,
    kFlush,
    kLock,
    kPin,
    kClose,
    kUnlock,
    kUnpin,
    kDeactivate,
    kWillNeed,
    kRead,
    kAskToUnlock,
    kWrite,
    kChoose,
    kEvents,
  };

  Kind kind = Kind::kDone;
  int32_t error = 0;
  uint64_t first = 0;
  uint64_t count = 0;  // Of pages from `first`, in a Transfer, or of victims.
};

// Pages on their way to or from the program's pager.
struct Transfer {
  static constexpr size_t kMostPages = 64;

  std::array<uint64_t, kMostPages> pages;
  std::array<int32_t, kMostPages> errors;
  alignas(kPageSize) std::array<std::byte, kRunSize> content;
};

// The pager writes these. They count pages.
struct ObjectCounters {
  std::atomic<uint64_t> cached;
  std::atomic<uint64_t> pinned;
  std::atomic<uint64_t> page_ins;
  std::atomic<uint64_t> evictions;
  std::atomic<uint64_t> overruled;
  std::atomic<uint64_t> double_paged;
};

// Memory that the two share. It starts as zeros.
struct ObjectChannel {
  static constexpr size_t kRingSize = 4096;
  static constexpr int kEventBits = 8;

  std::atomic<uint64_t> events_written;
  alignas(64) std::atomic<uint64_t> events_read;
  alignas(64) ObjectCounters counters;
  std::array<uint64_t, kRingSize> ring;  // Page number << kEventBits | PageEvent.
  std::array<uint64_t, kRunPages> victims;
  Transfer reading;
  Transfer writing;
};

}  // namespace truce
