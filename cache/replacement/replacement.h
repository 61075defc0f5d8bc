// How Residency asks which block to evict. QueueReplacement is the default, and PolicyReplacement
// adapts the policies of vmarb/policy.

#pragma once

#include <absl/functional/function_ref.h>

#include <optional>
#include <vector>

#include "base/units.h"
#include "cache/blocks/block.h"
#include "cache/replacement/ghosts.h"

namespace truce {

// The kernel reports no hits, so a replacement learns that a block is reused only if it has asked
// for that block to be *watched*: see Residency. Has no lock; the cache lock guards it.
class Replacement {
 public:
  virtual ~Replacement() = default;

  // How large the cache could be now.
  virtual void SetRoom(Frames /*room*/) {}

  // A read or a write is about to add pages to `block`.
  virtual void Touch(Block& block, AccessPattern pattern, bool is_new, Instant now) = 0;
  // Pages of `block` are used again.
  virtual void Reference(Block& block, Instant now) = 0;
  // Pages of `block` are read again after they were evicted.
  virtual void NoteGhostHit(Block& /*block*/, const Ghosts::Ghost& /*ghost*/, Instant /*now*/) {}
  // Call it after any change to `block`. It sets the block's frames() to its footprint. A block
  // is `evictable` if it is clean and has pages. Before a block is destroyed, it is updated with
  // no frames.
  virtual void Update(Block& block, bool evictable) = 0;

  // A stream has finished with `block`. True if the block should be watched from now on.
  virtual bool WatchAfterStream(Block& block) = 0;
  // The blocks to start watching because memory is short.
  virtual std::vector<Block*> TakeBlocksToWatch() = 0;
  // The blocks to start watching because nobody has added to them since `idle_since`.
  virtual std::vector<Block*> TakeIdleBlocksToWatch(Instant /*idle_since*/) { return {}; }

  // The block to evict next, or null if none is evictable. `other_pool_oldest` is as
  // in ReclaimRequest.
  virtual Block* Victim(Instant other_pool_oldest) = 0;
  // The block that Victim has just returned is being evicted.
  virtual void ConfirmVictim() {}

  // These three cover the evictable blocks.
  virtual std::optional<Instant> OldestAccess() = 0;
  virtual Frames evictable() const = 0;
  virtual void ForEach(absl::FunctionRef<void(Block&)> visit) = 0;
};

}  // namespace truce
