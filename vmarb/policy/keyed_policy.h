// What all policies share: the table from keys to pages. A policy only orders the pages.

#pragma once

#include <absl/container/node_hash_map.h>

#include <boost/intrusive/list.hpp>
#include <utility>

#include "vmarb/policy/policy.h"

namespace truce {

struct PolicyPage {
  PolicyKey key = 0;
  bool dirty = false;
};

struct ListedPage : PolicyPage, boost::intrusive::list_base_hook<> {};

// The reference bit starts set, because a page comes in to be used.
struct ReferenceBit {
  bool referenced = true;
};

template <typename Page>
using PageList = boost::intrusive::list<Page>;

// `Page` derives from PolicyPage. It stays at one address from OnEnter to OnLeave.
template <typename Page>
class KeyedPolicy : public Policy {
 public:
  PolicyInterests interests() const final { return interests_; }
  size_t size() const final { return pages_.size(); }
  bool Contains(PolicyKey key) const final { return pages_.contains(key); }

  bool Enter(PolicyKey key) final {
    const auto [place, added] = pages_.try_emplace(key);
    if (!added) return false;
    victim_ = nullptr;
    place->second.key = key;
    OnEnter(place->second);
    return true;
  }

  bool Reference(PolicyKey key) final {
    return Change(key, [this](Page& page) { OnReference(page); });
  }

  bool SetDirty(PolicyKey key, bool dirty) final {
    return Change(key, [this, dirty](Page& page) {
      if (std::exchange(page.dirty, dirty) != dirty) OnDirtiness(page);
    });
  }

  bool Remove(PolicyKey key) final {
    return Change(key, [this, key](Page& page) {
      OnLeave(page);
      pages_.erase(key);
    });
  }

  std::optional<PolicyKey> Victim() final {
    if (pages_.empty()) return std::nullopt;
    if (victim_ == nullptr) victim_ = &Choose();
    return victim_->key;
  }

  std::optional<PolicyKey> Evict() final {
    const std::optional<PolicyKey> key = Victim();
    if (!key) return key;
    OnEvict(*std::exchange(victim_, nullptr));
    pages_.erase(*key);
    if (ticks_itself_ && ++evicted_since_tick_ * 4 >= size()) Tick();
    return key;
  }

  void Tick() final {
    victim_ = nullptr;
    evicted_since_tick_ = 0;
    OnTick();
  }

  void SetCapacity(size_t keys) final { capacity_ = keys; }

 protected:
  using References = PolicyInterests::References;

  KeyedPolicy(const PolicySettings& settings, PolicyInterests interests)
      : owner_(settings.owner),
        interests_(interests),
        ticks_itself_(interests.ticks && !settings.owner_ticks) {}

  virtual void OnEnter(Page& page) = 0;
  virtual void OnReference(Page& /*page*/) {}
  virtual void OnDirtiness(Page& /*page*/) {}
  virtual void OnLeave(Page& page) = 0;
  virtual void OnEvict(Page& page) { OnLeave(page); }
  virtual void OnTick() {}
  // There is at least one page.
  virtual Page& Choose() = 0;

  size_t capacity() const { return capacity_; }

  void WatchForUse(const Page& page) {
    if (owner_ != nullptr) owner_->ClearReference(page.key);
  }
  void ScheduleWrite(const Page& page) {
    if (owner_ != nullptr) owner_->ScheduleWrite(page.key);
  }
  // Clears the page's ReferenceBit, and returns what it was.
  template <typename PageWithBit>
  bool TakeReference(PageWithBit& page) {
    if (page.referenced) WatchForUse(page);
    return std::exchange(page.referenced, false);
  }

 private:
  bool Change(PolicyKey key, auto change) {
    const auto place = pages_.find(key);
    if (place == pages_.end()) return false;
    victim_ = nullptr;
    change(place->second);
    return true;
  }

  PolicyOwner* owner_;
  PolicyInterests interests_;
  bool ticks_itself_;
  absl::node_hash_map<PolicyKey, Page> pages_;
  Page* victim_ = nullptr;  // Choose's answer, until something changes.
  size_t capacity_ = 0;
  size_t evicted_since_tick_ = 0;
};

// A policy whose pages wait in one queue, and join it at the back.
template <typename Page>
class QueuePolicy : public KeyedPolicy<Page> {
 protected:
  using KeyedPolicy<Page>::KeyedPolicy;

  void OnEnter(Page& page) override { queue_.push_back(page); }
  void OnLeave(Page& page) override { queue_.erase(queue_.iterator_to(page)); }
  void MoveToBack(Page& page) { queue_.splice(queue_.end(), queue_, queue_.iterator_to(page)); }

  PageList<Page> queue_;
};

}  // namespace truce
