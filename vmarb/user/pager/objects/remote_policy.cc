#include "vmarb/user/pager/objects/remote_policy.h"

#include <span>

namespace truce {
namespace {

constexpr size_t kLongestBacklog = 16 * ObjectChannel::kRingSize;

uint64_t RingEntry(PageEvent event, uint64_t page) {
  return page << ObjectChannel::kEventBits | static_cast<uint64_t>(event);
}

}  // namespace

void RemotePolicy::Notify(PageEvent event, uint64_t run) {
  events_lost_ |= !link_.open() || backlog_.size() >= kLongestBacklog + listed_runs_;
  if (events_lost_) return backlog_.clear();
  backlog_.push_back(RingEntry(event, link_.NumberOf(run)));
}

std::optional<std::vector<uint64_t>> RemotePolicy::Choose(size_t count, Instant now) {
  if (answer_) return std::exchange(answer_, std::nullopt);
  AskAhead(count, now);
  if (link_.open() && now < deadline_) return std::nullopt;
  return std::vector<uint64_t>();
}

void RemotePolicy::AskAhead(size_t count, Instant now) {
  if (answer_ || wanted_ > 0) return;
  wanted_ = count;
  deadline_ = now + kDeadline;
  Publish();
}

bool RemotePolicy::Publish() {
  if (!link_.open()) return false;
  ObjectChannel& channel = link_.channel();
  const uint64_t read = channel.events_read.load();
  if (events_lost_ && read == written_) {
    events_lost_ = false;
    const std::vector<uint64_t> runs = list_runs_();
    listed_runs_ = runs.size();
    backlog_.assign({RingEntry(PageEvent::kAllLeft, 0)});
    for (const uint64_t run : runs) Notify(PageEvent::kEntered, run);
  }
  for (; !backlog_.empty() && written_ - read < ObjectChannel::kRingSize; backlog_.pop_front()) {
    channel.ring[written_++ % ObjectChannel::kRingSize] = backlog_.front();
  }
  channel.events_written.store(written_);

  const bool behind = events_lost_ || !backlog_.empty();
  const bool crowded = written_ - read >= (behind ? 1 : ObjectChannel::kRingSize / 2);
  if (wanted_ > 0 && !asked_ && !behind) {
    asked_ = true;
    link_.Send({.kind = ObjectMessage::Kind::kChoose, .count = wanted_});
  } else if (crowded && read >= written_at_last_call_) {
    link_.Send({.kind = ObjectMessage::Kind::kEvents});
  } else {
    return behind;
  }
  written_at_last_call_ = written_;
  return behind;
}

void RemotePolicy::HearVictims(uint64_t count) {
  if (!std::exchange(asked_, false) || count > std::exchange(wanted_, 0)) return link_.Close();
  answer_.emplace();
  for (const uint64_t victim : std::span(link_.channel().victims).first(count)) {
    const Range page = link_.Pages(victim, 1);
    if (!page.empty()) answer_->push_back(page.begin);
  }
}

}  // namespace truce
