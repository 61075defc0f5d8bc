// A replacement policy of vmarb/policy, put in charge of the cache's clean blocks.
//
// A block reaches the policy only once it has been read. Until then it is read-ahead, ours or the
// kernel's, which a policy such as MRU would evict first.
//
//      (clean) --> unread --> fresh --> the policy

#pragma once

#include <absl/container/flat_hash_map.h>

#include <memory>
#include <string_view>
#include <utility>
#include <vector>

#include "cache/blocks/block.h"
#include "vmarb/policy/policy.h"

namespace truce {

// Has no lock: the cache lock guards it.
class PolicyReplacement final : private PolicyOwner {
 public:
  // `name` is that of a live policy.
  explicit PolicyReplacement(std::string_view name);

  // `block` is clean, and may have changed.
  void Keep(Block& block);
  // `block` is dirty or empty. Does nothing if it is not kept.
  void Forget(const Block& block);
  void Reference(const Block& block);

  // Null if no block is kept.
  Block* Victim();
  // The block that Victim has just named is being evicted.
  void ConfirmVictim();
  // The blocks whose references should now be cleared.
  std::vector<Block*> TakeWatched();

 private:
  void ClearReference(PolicyKey key) override { watched_.push_back(key); }
  PolicyKey NewKey(Block& block);
  void NoteUse(PolicyKey key);
  // The last stage that has a block.
  Policy& Giver();

  std::unique_ptr<Policy> unread_ = MakeLivePolicy("fifo");
  std::unique_ptr<Policy> fresh_ = MakeLivePolicy("fifo");
  std::unique_ptr<Policy> policy_;
  // For a policy that wants all references: the blocks whose next use would not be seen.
  std::unique_ptr<Policy> unwatched_ = MakeLivePolicy("lru");
  std::vector<PolicyKey> watched_;
  absl::flat_hash_map<PolicyKey, Block*> blocks_;
  absl::flat_hash_map<const Block*, PolicyKey> keys_;
};

}  // namespace truce
