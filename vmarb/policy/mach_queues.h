// What the two Mach policies share: the paging queues of vmarb/core, with one frame a key.

#pragma once

#include <algorithm>

#include "vmarb/core/paging_queues.h"
#include "vmarb/policy/keyed_policy.h"

namespace truce {

struct MachPage : PolicyPage, QueuedRun {};

class MachQueuesPolicy : public KeyedPolicy<MachPage> {
 protected:
  explicit MachQueuesPolicy(const PolicySettings& settings)
      : KeyedPolicy(settings, {.references = References::kAfterClearing}),
        inactive_share_(settings.inactive_share) {}

  void OnEnter(MachPage& page) final {
    queues_.Resize(page, Frames(1));
    queues_.Activate(page);
  }
  void OnLeave(MachPage& page) final { queues_.Remove(page); }
  void OnEvict(MachPage& page) final {
    queues_.Remove(page);
    RefillInactive();
  }
  MachPage& Choose() final {
    QueuedRun* victim = nullptr;
    while ((victim = queues_.NextVictim()) == nullptr) RefillInactive();
    return static_cast<MachPage&>(*victim);
  }

  PagingQueues queues_;

 private:
  void RefillInactive() {
    const auto total = static_cast<double>(queues_.total().count());
    const Frames target(std::max<int64_t>(static_cast<int64_t>(total * inactive_share_), 1));
    while (queues_.inactive() < target && queues_.size(Queue::kActive) > Frames(0)) {
      auto& oldest = static_cast<MachPage&>(*queues_.Front(Queue::kActive));
      queues_.Deactivate(oldest);
      WatchForUse(oldest);
    }
  }

  double inactive_share_;
};

}  // namespace truce
