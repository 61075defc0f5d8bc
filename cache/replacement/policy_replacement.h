// Lets a policy of vmarb/policy choose the cache's victims, for `--file-policy`.
//
// A block reaches the policy only once it has been read. Until then it is read-ahead data, ours or
// the kernel's, which a policy such as MRU would evict first.
//
//      (clean) --> unread --> fresh --> the policy

#pragma once

#include <absl/container/flat_hash_map.h>

#include <memory>
#include <string_view>
#include <vector>

#include "cache/replacement/replacement.h"
#include "vmarb/core/paging_queues.h"
#include "vmarb/policy/policy.h"

namespace truce {

class PolicyReplacement final : public Replacement, private PolicyOwner {
 public:
  // `name` is that of a live policy.
  explicit PolicyReplacement(std::string_view name);

  void Touch(Block& block, AccessPattern pattern, bool is_new, Instant now) override;
  void Reference(Block& block, Instant now) override;
  void Update(Block& block, bool evictable) override;

  bool WatchAfterStream(Block& block) override;
  std::vector<Block*> TakeBlocksToWatch() override;

  Block* Victim(Instant other_pool_oldest) override;
  void ConfirmVictim() override;

  std::optional<Instant> OldestAccess() override { return by_age_.OldestAccess(); }
  Frames evictable() const override { return by_age_.total(); }
  void ForEach(absl::FunctionRef<void(Block&)> visit) override;

 private:
  void ClearReference(PolicyKey key) override { to_watch_.push_back(key); }
  // Adds `block` if it is new, and moves blocks on to the next stage.
  void Advance(Block& block);
  void Remove(const Block& block);
  PolicyKey NewKey(Block& block);
  void NoteUse(PolicyKey key);
  // The last stage that is not empty: the policy, then `fresh_`, then `unread_`.
  Policy& VictimStage();

  std::unique_ptr<Policy> unread_ = MakeLivePolicy("fifo");
  std::unique_ptr<Policy> fresh_ = MakeLivePolicy("fifo");
  std::unique_ptr<Policy> policy_;
  // For a policy that wants every reference: the blocks that are not watched, so that we would miss
  // their next use.
  std::unique_ptr<Policy> unwatched_ = MakeLivePolicy("lru");
  std::vector<PolicyKey> to_watch_;
  absl::flat_hash_map<PolicyKey, Block*> blocks_;
  absl::flat_hash_map<const Block*, PolicyKey> keys_;
  // The same blocks by their last known use, which gives the arbiter the cache's age.
  PagingQueues by_age_;
};

}  // namespace truce
