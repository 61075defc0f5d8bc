#include "vmarb/user/pager/objects/object_set.h"

#include <algorithm>
#include <cerrno>

#include "vmarb/user/pager/objects/external_object.h"

namespace truce {

void ObjectSet::Open(Fd socket, const ObjectSetup& setup) {
  if (objects_.size() >= kMostObjects) return ObjectLink::Refuse(socket, EMFILE);
  if (Find(setup.range) != nullptr) return ObjectLink::Refuse(socket, EEXIST);
  std::unique_ptr<ObjectLink> link = ObjectLink::Accept(std::move(socket), setup);
  if (link == nullptr) return;
  objects_[setup.range.end] = setup.has_pager != 0
                                  ? std::make_unique<ExternalObject>(parts_, std::move(link))
                                  : std::make_unique<MemoryObject>(parts_, std::move(link));
}

bool ObjectSet::has_external() const {
  return std::ranges::any_of(objects_, [](const auto& entry) { return entry.second->has_pager(); });
}

Frames ObjectSet::overhead() const {
  Frames total;
  ForEach([&](const MemoryObject& object) { total += object.overhead(); });
  return total;
}

MemoryObject* ObjectSet::Find(Range range) const {
  const auto next = objects_.upper_bound(range.begin);
  return next != objects_.end() && next->second->range().Overlaps(range) ? next->second.get()
                                                                         : nullptr;
}

Instant ObjectSet::Advance(Instant now) {
  Instant next = kNever;
  ForEach([&](MemoryObject& object) { next = std::min(next, object.Advance(now)); });
  return next;
}

void ObjectSet::Continue(Allowance& allowance, const std::function<bool()>& agent_idle,
                         Instant now) {
  // The objects take turns to use the agent.
  for (size_t turns = objects_.size(); turns > 0 && agent_idle(); --turns) {
    const auto next = objects_.upper_bound(next_turn_);
    MemoryObject& object = *(next != objects_.end() ? next : objects_.begin())->second;
    next_turn_ = object.range().end;
    object.Continue(allowance, now);
    if (object.closed()) Erase(object);
  }
}

FaultPlan ObjectSet::PlanFault(uint64_t address) const {
  const auto next = objects_.upper_bound(address);
  if (next != objects_.end() && next->second->range().Contains(address)) {
    return next->second->PlanFault(address);
  }
  return {.bounds = {next == objects_.begin() ? 0 : std::prev(next)->first,
                     next == objects_.end() ? kAllAddresses.end : next->second->range().begin}};
}

void ObjectSet::Changed(const MemoryEvent& event) {
  if (event.kind == MemoryEvent::Kind::kRemove) {
    if (MemoryObject* object = Find(event.range)) object->Emptied(event.range);
    return;
  }
  // The program has unmapped or moved an object without libtruce, which ends the object.
  while (MemoryObject* object = Find(event.range)) Erase(*object);
}

void ObjectSet::AboutToTake(Range range) {
  if (MemoryObject* object = Find(range)) object->AboutToTake(range.Clip(object->range()));
}

void ObjectSet::Taken(Range range, const std::byte* content) {
  if (MemoryObject* object = Find(range)) object->Taken(range, content);
}

MemoryObject* ObjectSet::NextToEvict() const {
  if (next_to_evict_ != nullptr) return next_to_evict_;
  const auto found = std::ranges::find_if(
      objects_, [](const auto& entry) { return entry.second->has_deactivated_pages(); });
  return found == objects_.end() ? nullptr : found->second.get();
}

void ObjectSet::Erase(MemoryObject& object) {
  if (next_to_evict_ == &object) next_to_evict_ = nullptr;
  objects_.erase(object.range().end);
}

}  // namespace truce
