// Lets the daemons that share a memory scope tell each other what their caches hold.
//
// Without this, each would take the other's pages in the kernel's cache for reclaimable, and
// together they would claim the same memory twice.
//
// A daemon publishes each figure as the length of a byte-range read lock on the scope's statistics
// file. The locks are advisory and block no reader. Any user can take and see such locks, each
// scope has its own, and the kernel removes them when a daemon dies. A user who gives false figures
// can shrink another's cache, which that user could also do by allocating memory.

#pragma once

#include <cstdint>
#include <filesystem>
#include <vector>

#include "base/fd.h"
#include "base/units.h"

namespace truce {

// The memory of one daemon.
struct DaemonMemory {
  Frames total() const { return anonymous + kernel_copies; }
  bool operator==(const DaemonMemory&) const = default;

  Frames anonymous;      // Its buffers and its overhead.
  Frames kernel_copies;  // Its files' pages in the kernel's cache.
};

class PeerRegistry {
 public:
  static constexpr size_t kMostPeers = 32;

  explicit PeerRegistry(const std::filesystem::path& file);

  void Publish(const DaemonMemory& own);
  void Withdraw();
  // What the other daemons have last published.
  std::vector<DaemonMemory> Peers() const;

 private:
  void Lock(int type, int64_t start, int64_t length) const;

  Fd file_;
  int64_t slot_start_;  // A slot holds two locks, one for each figure.
};

}  // namespace truce
