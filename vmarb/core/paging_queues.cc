#include "vmarb/core/paging_queues.h"

#include <algorithm>

namespace truce {

void PagingQueues::Remove(QueuedRun& run) {
  if (run.queue_ == Queue::kNone) return;
  ListOf(run.queue_).erase(List::s_iterator_to(run));
  SizeOf(run.queue_) -= run.frames();
  run.queue_ = Queue::kNone;
}

void PagingQueues::Resize(QueuedRun& run, Frames frames) {
  if (run.queue_ != Queue::kNone) SizeOf(run.queue_) += frames - run.frames();
  run.frames_ = static_cast<int32_t>(frames.count());
}

void PagingQueues::Reference(QueuedRun& run, Instant now) {
  run.referenced_ = true;
  run.last_access_ = now;
}

QueuedRun* PagingQueues::NextToDeactivate() {
  QueuedRun* run = Front(Queue::kActive);
  // The second test is for a pool so small that its target rounds to zero.
  if (run == nullptr || (inactive() >= inactive_target() && inactive() > Frames(0))) return nullptr;
  Deactivate(*run);
  return run;
}

QueuedRun* PagingQueues::NextVictim(Instant other_pool_oldest) {
  QueuedRun* passed = FirstUnreferenced(Queue::kPassed);
  if (passed != nullptr && passed->last_access_ <= other_pool_oldest) return passed;
  QueuedRun* inactive = FirstUnreferenced(Queue::kInactive);
  if (passed == nullptr || inactive == nullptr) return passed != nullptr ? passed : inactive;
  return inactive->last_access_ < passed->last_access_ ? inactive : passed;
}

std::optional<Instant> PagingQueues::OldestAccess() {
  const QueuedRun* run = NextVictim(Instant::min());
  if (run == nullptr) run = Front(Queue::kActive);
  if (run == nullptr) return std::nullopt;
  return run->last_access_;
}

QueuedRun* PagingQueues::Front(Queue queue) {
  return ListOf(queue).empty() ? nullptr : &ListOf(queue).front();
}

void PagingQueues::MoveTo(Queue queue, QueuedRun& run) {
  Remove(run);
  ListOf(queue).push_back(run);
  SizeOf(queue) += run.frames();
  run.queue_ = queue;
  run.referenced_ = false;
}

QueuedRun* PagingQueues::FirstUnreferenced(Queue queue) {
  QueuedRun* run = Front(queue);
  for (; run != nullptr && run->referenced_; run = Front(queue)) Activate(*run);
  return run;
}

}  // namespace truce
