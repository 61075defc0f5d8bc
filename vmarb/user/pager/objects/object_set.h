// The memory objects of one process.

#pragma once

#include <functional>
#include <map>
#include <memory>

#include "vmarb/user/pager/faults/page_evictor.h"
#include "vmarb/user/pager/objects/memory_object.h"

namespace truce {

class ObjectSet final : public EvictionObserver {
 public:
  static constexpr size_t kMostObjects = 256;

  explicit ObjectSet(const MemoryObject::Parts& parts) : parts_(parts) {}

  // Makes the object that `setup` describes, or refuses. Its range must already be registered.
  void Open(Fd socket, const ObjectSetup& setup);

  bool empty() const { return objects_.empty(); }
  // Whether any object has its own pager, so that a missing page may stand for data other
  // than zeros.
  bool has_external() const;
  // The memory that the objects share with the program.
  Frames overhead() const;
  // The first that `range` touches, or null.
  MemoryObject* Find(Range range) const;
  template <typename Visit>
  void ForEach(Visit visit) const {
    for (const auto& [end, object] : objects_) visit(*object);
  }

  Instant Advance(Instant now);
  // Requires that no event is pending. Checks `agent_idle` before each object, and stops if false.
  void Continue(Allowance& allowance, const std::function<bool()>& agent_idle, Instant now);
  FaultPlan PlanFault(uint64_t address) const;
  void Changed(const MemoryEvent& event);

  bool Observes(Range range) const override { return Find(range) != nullptr; }
  void AboutToTake(Range range) override;
  void Taken(Range range, const std::byte* content) override;

  // The object that is to give up a batch: one that the process's queues have chosen, or else one
  // whose program has deactivated pages. Null if there is none.
  MemoryObject* NextToEvict() const;
  void SetNextToEvict(MemoryObject* object) { next_to_evict_ = object; }

 private:
  void Erase(MemoryObject& object);

  const MemoryObject::Parts parts_;
  std::map<uint64_t, std::unique_ptr<MemoryObject>> objects_;  // By the end of the range.
  MemoryObject* next_to_evict_ = nullptr;
  uint64_t next_turn_ = 0;
};

}  // namespace truce
