// Carries out orders to free frames, over all the processes of a job: oldest pages first.

#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "vmarb/user/pager/aging/page_source.h"
#include "vmarb/user/pager/swap/evicted_page_store.h"

namespace truce {

class Reclaimer {
 public:
  using ListSources = std::function<std::vector<PageSource*>()>;

  Reclaimer(EvictedPageStore& store, ListSources sources)
      : store_(store), sources_(std::move(sources)) {}

  // When the job's longest-unused page was last used. Empty if it can give none now.
  std::optional<Instant> OldestAccess(Instant now) const;

  // Frees `frames` that were last used before `used_before`. Replaces an order that is under way.
  void Order(Frames frames, Instant used_before);
  // Starts an order of its own if none is under way and the job's size is near `limit`. True if so.
  bool KeepLimit(Frames limit, Frames resident, Instant now);
  bool busy() const { return order_.has_value(); }
  // What the last order has freed.
  Frames given() const { return given_; }

  // Takes one short step. `resident` is the job's size. Returns when to call it again at
  // the latest.
  Instant Advance(Frames resident, Instant now);

 private:
  struct OpenOrder {
    Frames frames;
    Instant used_before;
    Frames freed_at_start;
  };
  enum class Step { kTaken, kWaiting, kNothingLeft };

  Step TakeStep(Instant used_before, Frames resident, Instant now);
  // The process that can give and has slept the longest. Among those that run, the largest.
  PageSource* NextGiver(Instant now) const;
  bool CompressedIsStale(Instant now) const;

  EvictedPageStore& store_;
  const ListSources sources_;
  std::optional<OpenOrder> order_;
  Frames given_;
  // More orders are likely until this time, so keep a supply of inactive pages. That gives each
  // page time to be referenced before it is paged out.
  Instant refill_until_;
};

}  // namespace truce
