#include "vmarb/user/pager/objects/laundry.h"

#include <cerrno>
#include <cstring>

namespace truce {

Laundry::~Laundry() { Expire(kNever); }

void Laundry::Add(std::span<const Range> pages, const Slice& content, bool evicted, Instant now) {
  uint64_t first = 0;
  for (const Range page : pages) {
    due_.insert(refused_.extract(page.begin));
    Item& item = due_[page.begin];
    ++versions_;
    item = {content.Sub(first, page.pages()), versions_, item.since != 0 ? item.since : versions_};
    first += page.pages();
  }
  // If the object's pager is already late, let the batch go to swap at once.
  const bool late = !link_.open() || (!offered_.empty() && now - offered_at_ >= kDeadline);
  const Frames frames(evicted ? content.pages() : 0);
  pending_.push_back({content.batch().weak_from_this(), frames, late ? now : now + kDeadline});
  store_.StartLaundry(frames);
}

Instant Laundry::Advance(Instant now) {
  if (now >= retry_at_) Retry();
  if (offered_.empty() && link_.open()) Offer(now);
  Expire(now);
  return std::min(pending_.empty() ? kNever : pending_.front().deadline,
                  refused_.empty() ? kNever : retry_at_);
}

void Laundry::HearAnswer(Instant now) {
  if (offered_.empty()) return link_.Close();
  const int32_t* answer = link_.channel().writing.errors.data();
  for (const auto& [address, version] : std::exchange(offered_, {})) {
    const int error = *answer++;
    const auto item = due_.find(address);
    if (item == due_.end()) continue;
    if (error != 0) {
      Refuse(item, error, now);
    } else if (item->second.version != version) {
      item->second.since = version + 1;
    } else {
      due_.erase(item);
      written_(link_.PageAround(address));
    }
  }
}

bool Laundry::Holds(Range range, uint64_t version) const {
  return std::ranges::any_of(std::array{&due_, &refused_}, [&](const auto* items) {
    return std::any_of(items->lower_bound(range.begin), items->lower_bound(range.end),
                       [&](const auto& item) { return item.second.since <= version; });
  });
}

int Laundry::ErrorIn(Range range) const {
  const auto next = refused_.lower_bound(range.begin);
  return next != refused_.end() && next->first < range.end ? next->second.error : 0;
}

void Laundry::Refuse(std::map<uint64_t, Item>::iterator item, int error, Instant now) {
  item->second.error = error;
  refused_.insert(due_.extract(item));
  retry_at_ = now + kRetry;
}

void Laundry::Offer(Instant now) {
  Transfer& transfer = link_.channel().writing;
  const size_t size = link_.page_size();
  // Go round-robin by address, so that a page that is constantly dirtied cannot starve the others.
  auto next = due_.lower_bound(next_address_);
  if (next == due_.end()) next = due_.begin();
  while (next != due_.end() && offered_.size() < link_.transfer_size()) {
    const auto item = next++;
    next_address_ = item->first + size;
    const std::byte* content = store_.reader().Read(item->second.content, 0);
    if (content == nullptr) {
      Refuse(item, EIO, now);
      continue;
    }
    std::memcpy(&transfer.content[offered_.size() * size], content, size);
    transfer.pages[offered_.size()] = link_.NumberOf(item->first);
    offered_.emplace_back(item->first, item->second.version);
  }
  if (offered_.empty()) return;
  offered_at_ = now;
  link_.Send({.kind = ObjectMessage::Kind::kWrite, .count = offered_.size()});
}

void Laundry::Expire(Instant now) {
  std::erase_if(pending_, [&](const PendingBatch& pending) {
    const std::shared_ptr<PageBatch> batch = pending.batch.lock();
    if (batch != nullptr && now < pending.deadline) return false;
    const Frames left = batch != nullptr ? batch->resident() : Frames(0);
    if (batch != nullptr) store_.Queue(*batch);
    link_.channel().counters.double_paged += ToBytes(left).count() / link_.page_size();
    store_.FinishLaundry(pending.frames);
    store_.NoteDropped(std::max(pending.frames - left, Frames(0)));
    return true;
  });
}

}  // namespace truce
