// A set of pages from which one can be drawn at random.

#pragma once

#include <random>
#include <vector>

#include "vmarb/policy/keyed_policy.h"

namespace truce {

struct BaggedPage : PolicyPage, ReferenceBit {
  size_t place = 0;
  int bag = 0;  // For a policy that has several.
};

class PageBag {
 public:
  bool empty() const { return pages_.empty(); }

  void Add(BaggedPage& page) {
    page.place = pages_.size();
    pages_.push_back(&page);
  }
  void Remove(const BaggedPage& page) {
    pages_.back()->place = page.place;
    pages_[page.place] = pages_.back();
    pages_.pop_back();
  }
  // These two leave the page in the bag, which is not empty.
  BaggedPage& Last() { return *pages_.back(); }
  BaggedPage& Draw(std::mt19937_64& random) { return *pages_[random() % pages_.size()]; }

 private:
  std::vector<BaggedPage*> pages_;
};

}  // namespace truce
