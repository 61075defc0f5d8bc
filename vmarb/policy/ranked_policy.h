// A policy that gives each page a rank and evicts the lowest; of equals, the one that came first.

#pragma once

#include <boost/intrusive/set.hpp>
#include <tuple>
#include <vector>

#include "vmarb/policy/keyed_policy.h"

namespace truce {

struct RankedPage : PolicyPage, ReferenceBit, boost::intrusive::set_base_hook<> {
  friend bool operator<(const RankedPage& a, const RankedPage& b) {
    return std::tie(a.rank, a.arrival) < std::tie(b.rank, b.arrival);
  }

  int64_t history = 0;  // Whatever the policy remembers of the page.
  int64_t rank = 0;
  int64_t arrival = 0;
};

class RankedPolicy : public KeyedPolicy<RankedPage> {
 protected:
  using KeyedPolicy::KeyedPolicy;

  virtual int64_t RankOf(const RankedPage& page) const = 0;
  // The page's new history after a tick, given its reference bit at that tick.
  virtual int64_t HistoryAfterTick(int64_t history, bool referenced) const = 0;

  void OnEnter(RankedPage& page) override {
    page.arrival = ++arrivals_;
    Insert(page);
  }
  void OnReference(RankedPage& page) override {
    if (!std::exchange(page.referenced, true)) Rerank(page);
  }
  void OnDirtiness(RankedPage& page) final { Rerank(page); }
  void OnLeave(RankedPage& page) final { order_.erase(order_.iterator_to(page)); }
  RankedPage& Choose() final { return *order_.begin(); }

  void OnTick() final {
    if (!interests().ticks) return;
    std::vector<RankedPage*> pages;
    pages.reserve(size());
    order_.clear_and_dispose([&](RankedPage* page) { pages.push_back(page); });
    for (RankedPage* page : pages) {
      page->history = HistoryAfterTick(page->history, TakeReference(*page));
      Insert(*page);
    }
  }

  void Rerank(RankedPage& page) {
    OnLeave(page);
    Insert(page);
  }

 private:
  void Insert(RankedPage& page) {
    page.rank = RankOf(page);
    order_.insert(page);
  }

  boost::intrusive::multiset<RankedPage> order_;
  int64_t arrivals_ = 0;
};

}  // namespace truce
