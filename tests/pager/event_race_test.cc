// The event log against a model of the kernel, in which threads are preempted between a change to
// the address space and each of its reports.

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <random>

#include "vmarb/user/pager/events/fork_order.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce::test {
namespace {

using Kind = MemoryEvent::Kind;

class Race {
 public:
  struct Rules {
    size_t threads = 0;
    bool fixed = false;   // Moves may use MREMAP_FIXED.
    bool growth = false;  // They may make a mapping longer.
    bool hidden_waits = false;
    bool fenced = false;  // Threads take turns at mremap and fork, as they do through libc.
    bool forks = false;
  };

  Race(Rules rules, uint64_t seed) : rules_(rules), random_(seed), threads_(rules.threads) {
    for (Thread& thread : threads_) {
      for (size_t i = 0; i < std::max<size_t>(2, 4 / rules.threads); ++i) {
        const Range region = Vacancy(1 + Below(3));
        thread.regions.push_back(region);
        mapped_.Insert(region, {});
        for (uint64_t page = region.begin; page < region.end; page += kPageSize) {
          if (Below(2) == 0) truth_.Insert(Range::OfPages(page, 1), {page});
        }
      }
    }
    index_ = truth_;
  }

  // Whether the pager's index ends up saying what is so.
  testing::AssertionResult Run(int calls) {
    calls_left_ = calls;
    Settle();
    while (calls_left_ > 0 || std::ranges::any_of(threads_, &Thread::in_call)) {
      if (Below(3) == 0) {
        ReadEvent();
      } else {
        Advance(threads_[Below(threads_.size())]);
      }
      if (std::ranges::none_of(threads_, &Thread::in_call) && threads_.size() > 1) Settle();
    }
    Settle();
    Compare(index_, truth_);
    return wrong_ ? testing::AssertionFailure() << story_ : testing::AssertionSuccess();
  }

 private:
  struct Origin {
    uint64_t page;
    Origin Sub(uint64_t /*first*/, uint64_t /*pages*/) const { return *this; }
  };
  struct Thread {
    bool in_call() const { return !owed.empty(); }

    std::vector<Range> regions;
    std::deque<MemoryEvent> owed;
    bool waiting = false;  // For the first of those to be read.
    bool has_had_its_turn = false;
  };
  struct Child {
    RangeSet mapped;
    RangeMap<Origin> truth;
  };

  static std::string Text(const RangeMap<Origin>& pages) {
    std::string text;
    pages.ForEach([&](const auto& entry) {
      text += fmt::format("{}:{} ", entry.range.begin / kPageSize, entry.value.page / kPageSize);
    });
    return text;
  }

  void Compare(const RangeMap<Origin>& index, const RangeMap<Origin>& truth) {
    if (Text(index) == Text(truth)) return;
    story_ += Text(index) + "is not\n" + Text(truth) + "\n";
    wrong_ = true;
  }

  static PageSet Among(const RangeSet& mapped, PageSet pages) {
    std::erase_if(pages, [&](uint64_t page) { return !mapped.Overlaps(Range::OfPages(page, 1)); });
    return pages;
  }

  size_t Below(size_t limit) { return random_() % limit; }

  size_t Hidden() { return rules_.hidden_waits && Below(4) == 0 ? 1 : 0; }

  // The highest that fits, as Linux chooses.
  Range Vacancy(uint64_t pages) const {
    Range place = Range::OfPages((99 - pages) * kPageSize, pages);
    while (mapped_.Overlaps(place)) place = Range::OfPages(place.begin - kPageSize, pages);
    return place;
  }

  void Advance(Thread& thread) {
    if (!thread.in_call() && calls_left_ > 0) return Call(thread);
    if (thread.in_call() && !std::exchange(thread.waiting, true)) queue_.push_back(&thread);
  }

  void Call(Thread& thread) {
    if (thread.has_had_its_turn) return;
    --calls_left_;
    const bool has_the_turn = !rules_.fenced || &thread == whose_turn_;
    if (rules_.forks && has_the_turn && !child_ && Below(3) == 0) return Fork(thread);
    if (thread.regions.empty()) return;
    std::ranges::shuffle(thread.regions, random_);
    const Range from = thread.regions.back();
    thread.regions.pop_back();
    const size_t call = Below(7);
    if (call == 0) return Unmap(thread, from);
    if (call == 5 && from.pages() > 1) return Trim(thread, from);
    if (!has_the_turn) return UnmapWithANewNeighbour(thread, from);
    thread.has_had_its_turn = rules_.fenced;
    if (call > 4 && rules_.growth && GrowInPlace(thread, from)) return;
    const bool fixed = rules_.fixed && call < 3 && !thread.regions.empty() &&
                       thread.regions.back().size() >= from.size();
    if (fixed) Unmap(thread, thread.regions.back());
    if (!fixed) thread.regions.push_back(Vacancy(from.pages() + (rules_.growth ? Below(2) : 0)));

    const Range to = thread.regions.back();
    story_ += fmt::format("{} moves {}+{} to {}+{}\n", &thread - threads_.data(),
                          from.begin / kPageSize, from.pages(), to.begin / kPageSize, to.pages());
    mapped_.Insert(to, {});
    truth_.Move(from, to.begin);
    thread.owed.push_back({.kind = Kind::kRemap, .range = from, .destination = to.begin});
    if (Below(6) != 0) return Unmap(thread, from);
    thread.regions.insert(thread.regions.begin(), from);  // MREMAP_DONTUNMAP.
  }

  void Fork(Thread& thread) {
    story_ += fmt::format("{} forks\n", &thread - threads_.data());
    child_ = {mapped_, truth_};
    thread.has_had_its_turn = rules_.fenced;
    thread.owed.push_back({.kind = Kind::kFork});
  }

  // The neighbour is not registered, so only the range of the unmap shows that it was there.
  void UnmapWithANewNeighbour(Thread& thread, Range region) {
    if (rules_.forks) return Unmap(thread, region);  // A child cannot tell of two at one address.
    const Range below = {region.begin - Below(3) * kPageSize, region.begin};
    const Range above = Range::OfPages(region.end, Below(3));
    Unmap(thread, {mapped_.Overlaps(below) ? region.begin : below.begin,
                   mapped_.Overlaps(above) ? region.end : above.end});
  }

  void Trim(Thread& thread, Range region) {
    Range kept = {region.begin, region.begin + (1 + Below(region.pages() - 1)) * kPageSize};
    Range cut = {kept.end, region.end};
    if (Below(2) == 0) std::swap(kept, cut);
    thread.regions.push_back(kept);
    Unmap(thread, cut);
  }

  // It sends no event.
  bool GrowInPlace(Thread& thread, Range region) {
    const Range more = Range::OfPages(region.end, 1 + Below(3));
    if (mapped_.Overlaps(more)) return false;
    story_ += fmt::format("{} grows to {}+{}\n", &thread - threads_.data(),
                          region.begin / kPageSize, region.pages() + more.pages());
    mapped_.Insert(more, {});
    thread.regions.push_back({region.begin, more.end});
    return true;
  }

  void Unmap(Thread& thread, Range range) {
    story_ += fmt::format("{} unmaps {}+{}\n", &thread - threads_.data(), range.begin / kPageSize,
                          range.pages());
    mapped_.Erase(range);
    truth_.Erase(range);
    thread.owed.push_back({.kind = Kind::kUnmap, .range = range});
  }

  void ReadEvent() {
    if (queue_.empty()) return;
    Thread& sender = *queue_.front();
    queue_.pop_front();
    MemoryEvent event = std::move(sender.owed.front());
    sender.owed.pop_front();
    sender.waiting = false;
    story_ += fmt::format("  read from {}\n", &sender - threads_.data());
    if (const auto away = index_.Within(event.range); !away.empty()) {
      event.witness = away.front().range.begin;
    }
    if (event.kind != Kind::kRemap) return log_.Add(std::move(event));
    // The grace period.
    for (size_t turns = Below(4); turns > 0; --turns) {
      if (Thread& thread = threads_[Below(threads_.size())]; &thread != &sender) Advance(thread);
    }
    for (Thread& thread : threads_) {
      if (thread.in_call()) Advance(thread);
    }
    log_.Add(std::move(event), QueueLength{queue_.size() - std::min(Hidden(), queue_.size()),
                                           queue_.size() + Hidden(), threads_.size() == 1});
  }

  void Settle() {
    const PageSet in_doubt = log_.InDoubt();
    const PageSet registered = Among(mapped_, in_doubt);
    RangeMap<Origin> childs_index = index_;
    const std::vector<MemoryEvent> events = log_.Replay(
        {.occupied = [&](Range range) { return index_.Overlaps(range); }, .registered = registered},
        [&](const MemoryEvent& event) { event.ApplyTo(index_); });
    story_ += "settled\n";
    if (const std::optional<Child> child = std::exchange(child_, {})) {
      const size_t fork =
          std::ranges::find(events, Kind::kFork, &MemoryEvent::kind) - events.begin();
      for (const MemoryEvent* change :
           ChangesBeforeFork(events, fork, registered, Among(child->mapped, in_doubt))) {
        change->ApplyTo(childs_index);
      }
      Compare(childs_index, child->truth);
    }
    if (!rules_.fenced) return;
    for (Thread& thread : threads_) thread.has_had_its_turn = false;
    whose_turn_ = &threads_[Below(threads_.size())];
    log_.SetFenced(true);
  }

  const Rules rules_;
  std::mt19937_64 random_;
  std::vector<Thread> threads_;
  std::deque<Thread*> queue_;
  int calls_left_ = 0;
  RangeSet mapped_;
  RangeMap<Origin> truth_;
  RangeMap<Origin> index_;
  EventLog log_;
  const Thread* whose_turn_ = nullptr;
  std::optional<Child> child_;
  bool wrong_ = false;
  std::string story_;
};

void ExpectThatEveryPageFollowsItsMapping(Race::Rules rules, int calls) {
  for (uint64_t seed = 0; seed < 10'000; ++seed) {
    ASSERT_TRUE(Race(rules, seed).Run(calls)) << "seed " << seed;
  }
}

TEST(EventRace, OfOneThreadThatIsAheadOfThePager) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 1, .fixed = true, .growth = true}, 12);
}

TEST(EventRace, OfThreadsThatTakeTurnsAtMremap) {
  ExpectThatEveryPageFollowsItsMapping(
      {.threads = 4, .fixed = true, .growth = true, .hidden_waits = true, .fenced = true}, 16);
}

TEST(EventRace, OfOneThreadThatForks) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 1, .fixed = true, .growth = true, .forks = true},
                                       8);
}

TEST(EventRace, OfAForkWithOtherThreadsCalls) {
  ExpectThatEveryPageFollowsItsMapping(
      {.threads = 4, .fixed = true, .growth = true, .fenced = true, .forks = true}, 12);
}

TEST(EventRace, OfAForkWithOneMoveThatTakesNoTurn) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 2, .growth = true, .forks = true}, 2);
}

// Without turns, longer races with all of these at once can have two orders that look the same.
TEST(EventRace, OfManyThreads) { ExpectThatEveryPageFollowsItsMapping({.threads = 4}, 8); }

TEST(EventRace, OfMovesOntoOtherMappings) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 2, .fixed = true}, 8);
}

TEST(EventRace, OfMappingsThatGrow) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 3, .fixed = true, .growth = true}, 3);
}

TEST(EventRace, OfThreadsWhoseWaitsAreHidden) {
  ExpectThatEveryPageFollowsItsMapping({.threads = 3, .hidden_waits = true}, 4);
}

}  // namespace
}  // namespace truce::test
