// Dirty pages on their way back to the program's own pager.
//
// The pager may be slow, stuck or dead. So whatever it has not taken by a deadline goes on to the
// compressed tier and swap like any other memory, and is offered to it from there. This is Draves's
// double paging.

#pragma once

#include <deque>
#include <functional>
#include <map>

#include "vmarb/user/pager/objects/object_link.h"
#include "vmarb/user/pager/swap/evicted_page_store.h"

namespace truce {

class Laundry {
 public:
  static constexpr Duration kDeadline = std::chrono::milliseconds(50);
  // How long after a refusal a page is offered again.
  static constexpr Duration kRetry = std::chrono::seconds(1);

  // `written` is called with each page once the pager has its last content.
  Laundry(ObjectLink& link, EvictedPageStore& store, std::function<void(Range)> written)
      : link_(link), store_(store), written_(std::move(written)) {}
  Laundry(const Laundry&) = delete;
  Laundry& operator=(const Laundry&) = delete;
  ~Laundry();

  // `content` is one new batch, which holds `pages` in order. If `evicted`, its frames count as
  // being freed.
  void Add(std::span<const Range> pages, const Slice& content, bool evicted, Instant now);
  // Returns when to call it again at the latest.
  Instant Advance(Instant now);
  void HearAnswer(Instant now);

  // It grows with each page added.
  uint64_t version() const { return versions_; }
  // Whether the object's pager has yet to take some page of `range` that was added by `version`.
  bool Holds(Range range, uint64_t version = UINT64_MAX) const;
  // Why the pager has refused a page of `range`, or 0.
  int ErrorIn(Range range) const;
  // Makes the pages that the pager has refused due again.
  void Retry() { due_.merge(refused_); }

 private:
  struct Item {
    Slice content;
    uint64_t version = 0;
    uint64_t since = 0;  // The first version that the pager lacks.
    int error = 0;
  };
  // A batch that stays in RAM, until its deadline, for the object's pager to take.
  struct PendingBatch {
    std::weak_ptr<PageBatch> batch;
    Frames frames;  // 0 unless evicted.
    Instant deadline;
  };

  void Offer(Instant now);
  void Refuse(std::map<uint64_t, Item>::iterator item, int error, Instant now);
  void Expire(Instant now);

  ObjectLink& link_;
  EvictedPageStore& store_;
  const std::function<void(Range)> written_;

  // By address. A page is in one of the two.
  std::map<uint64_t, Item> due_;
  std::map<uint64_t, Item> refused_;
  uint64_t versions_ = 0;
  std::vector<std::pair<uint64_t, uint64_t>> offered_;  // Address and version.
  uint64_t next_address_ = 0;
  Instant offered_at_;
  std::deque<PendingBatch> pending_;
  Instant retry_at_;
};

}  // namespace truce
