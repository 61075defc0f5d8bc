// A policy whose pages stand in a ring, with a hand. A new page goes just behind the hand.

#pragma once

#include "vmarb/policy/keyed_policy.h"

namespace truce {

template <typename Page>
class RingPolicy : public KeyedPolicy<Page> {
 protected:
  using KeyedPolicy<Page>::KeyedPolicy;

  void OnEnter(Page& page) override { ring_.insert(hand_, page); }
  void OnReference(Page& page) override { page.referenced = true; }
  void OnLeave(Page& page) override {
    if (hand_ == ring_.iterator_to(page)) ++hand_;
    ring_.erase(ring_.iterator_to(page));
  }

  Page& UnderHand() {
    if (hand_ == ring_.end()) hand_ = ring_.begin();
    return *hand_;
  }
  void AdvanceHand() { hand_ = std::next(ring_.iterator_to(UnderHand())); }

 private:
  PageList<Page> ring_;
  typename PageList<Page>::iterator hand_ = ring_.end();
};

}  // namespace truce
