// The invariants that the headers of vmarb/core state, under random sequences of operations.

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <array>
#include <vector>

#include "tests/core/model.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;
using Use = ModelPool::Use;

constexpr std::array kPools = {PoolKind::kFile, PoolKind::kVm};
constexpr std::array kQueues = {Queue::kActive, Queue::kInactive, Queue::kPassed};

// From `low` up to, but without, `high`. A failure shrinks towards `low`.
int Pick(int low, int high) { return *rc::gen::resize(100, rc::gen::inRange(low, high)); }

// Two numbers and a choice, which each property reads in its own way.
struct Operation {
  int kind;
  int first;
  int second;
};

std::vector<Operation> PickOperations(int kinds) {
  const auto number = rc::gen::resize(100, rc::gen::inRange(0, 1 << 16));
  std::vector<Operation> operations;
  for (const auto& [kind, first, second] :
       *rc::gen::container<std::vector<std::tuple<int, int, int>>>(
           rc::gen::tuple(number, number, number))) {
    operations.push_back({kind % kinds, first, second});
  }
  return operations;
}

// Unlike RC_ASSERT, it compiles quickly and needs no printer.
void Require(bool condition, const char* rule) {
  if (!condition) RC_FAIL(rule);
}

void Holds(const std::function<void()>& property) {
  EXPECT_TRUE(rc::check([&] { property(); }));
}

TEST(Properties, ThresholdsKeepTheirOrderAtEveryBudget) {
  Holds([] {
    const Frames budget = ToFrames(kSmallestBudget) + Frames(int64_t{Pick(0, 4096)} << Pick(0, 20));
    const Thresholds t = Thresholds::For(budget);
    const std::array levels = {Frames(0),  t.reserved_really, t.reserved_internal, t.free_reserved,
                               t.free_min, t.free_target,     budget / 8};
    Require(std::ranges::adjacent_find(levels, std::greater_equal()) == levels.end(),
            "levels rise");
    Require(t.cache_floor * 2 + t.free_target < budget / 2, "programs may have most of the budget");
    Require(t.burst_max >= t.free_target, "one burst can fill the free queue");
  });
}

TEST(Properties, TheLedgerAccountsForEveryFrame) {
  Holds([] {
    Frames budget(4096);
    Frames overhead;
    PerPool<Account> model;
    Ledger ledger(budget);
    for (const auto& [kind, first, second] : PickOperations(7)) {
      const PoolKind pool = kPools[first % 2];
      const Frames frames(second % 2048);
      Account& own = model[pool];
      switch (kind) {
        case 0:
        case 1:
          ledger.Charge(pool, frames);
          own.resident += frames;
          own.asks += frames;
          break;
        case 2:
          ledger.Release(pool, std::min(frames, own.resident));
          own.resident -= std::min(frames, own.resident);
          ledger.RecordReclaimed(pool, frames);
          model[Other(pool)].granted += frames;
          break;
        case 3:
          ledger.StartLaundry(pool, frames);
          own.laundry += frames;
          break;
        case 4:
          ledger.FinishLaundry(pool, std::min(frames, own.laundry));
          own.laundry -= std::min(frames, own.laundry);
          break;
        case 5:
          ledger.SetOverhead(overhead = frames);
          break;
        default:
          budget = Frames(4096) + frames * 4;
          ledger.SetBudget(budget, first % 3 == 0 ? std::optional(budget / 3) : std::nullopt);
      }
      Require(budget == model.file.resident + model.vm.resident + overhead + ledger.free(),
              "budget = file + vm + overhead + free");
      Require(!ledger.fixed_cache() ||
                  ledger.FreeFor(PoolKind::kFile) + ledger.FreeFor(PoolKind::kVm) == ledger.free(),
              "fixed shares add up");
      Require(!ledger.Admits(Allocation::kBulk) || ledger.Admits(Allocation::kDemand),
              "readers go first");
      for (const PoolKind each : kPools) {
        const Account& account = ledger.account(each);
        Require(account.resident == model[each].resident, "resident frames are counted");
        Require(account.laundry == model[each].laundry, "laundry is counted");
        Require(account.granted <= account.asks, "granted <= asks");
        Require(account.asks <= model[each].asks, "only a charge asks");
        Require(account.granted <= model[each].granted, "only the other pool grants");
      }
    }
  });
}

// Takes the runs off `queue` in order, which must leave it with a size of zero.
std::vector<QueuedRun*> Drain(PagingQueues& queues, Queue queue) {
  std::vector<QueuedRun*> order;
  while (QueuedRun* run = queues.Front(queue)) {
    order.push_back(run);
    queues.Remove(*run);
  }
  Require(queues.size(queue) == Frames(0), "an empty queue has no frames");
  return order;
}

void CheckVictim(PagingQueues& queues, Instant other_pool_oldest) {
  const QueuedRun* victim = queues.NextVictim(other_pool_oldest);
  if (victim == nullptr) return Require(queues.inactive() == Frames(0), "no victim is overlooked");
  Require(!victim->referenced(), "a referenced run is never a victim");
  Require(victim->queue() != Queue::kActive && victim == queues.Front(victim->queue()),
          "a victim is the first of an inactive queue");
  Require(queues.OldestAccess() <= victim->last_access(), "no victim is older than the oldest");
}

TEST(Properties, QueuesKeepTheirRunsInOrderAndTheirSizesRight) {
  Holds([] {
    FakeClock clock;
    std::array<QueuedRun, 12> runs;
    std::array<int, 12> arrival = {};  // Zero if the queues chose the run's place.
    PagingQueues queues;
    for (QueuedRun& run : runs) queues.Resize(run, Frames(1));
    int step = 0;
    for (const auto& [kind, first, second] : PickOperations(8)) {
      clock.Advance(1ms * second);
      QueuedRun& run = runs[first % runs.size()];
      const Queue before = run.queue();
      if (kind <= 2) {
        constexpr std::array kMoves = {&PagingQueues::Activate, &PagingQueues::Deactivate,
                                       &PagingQueues::Pass};
        (queues.*kMoves[kind])(run);
        arrival[&run - runs.data()] = ++step;
        Require(run.queue() == kQueues[kind] && !run.referenced(), "a move clears the reference");
      } else if (kind == 3) {
        queues.Remove(run);
      } else if (kind == 4) {
        queues.Resize(run, Frames(1 + second % 64));
      } else if (kind == 5) {
        PagingQueues::Reference(run, clock.Now());
        arrival[&run - runs.data()] = 0;
        Require(run.queue() == before, "a reference fault moves nothing");
      } else if (kind == 6) {
        while (QueuedRun* moved = queues.NextToDeactivate()) arrival[moved - runs.data()] = ++step;
        Require(queues.inactive() >= queues.total() * 2 / 3, "two thirds become inactive");
      } else {
        CheckVictim(queues, clock.Now() - 1ms * first);
      }
      for (const Queue queue : kQueues) {
        Frames sum;
        for (const QueuedRun& each : runs) sum += each.queue() == queue ? each.frames() : Frames(0);
        Require(queues.size(queue) == sum, "a queue's size is the sum of its runs");
      }
    }
    for (const Queue queue : kQueues) {
      int last = 0;
      for (const QueuedRun* run : Drain(queues, queue)) {
        const int arrived = arrival[run - runs.data()];
        Require(arrived == 0 || arrived > last, "a queue is first in, first out");
        last = std::max(last, arrived);
      }
    }
  });
}

void CheckMachine(const ModelMachine& machine) {
  const Ledger ledger = machine.ledger();
  for (const PoolKind kind : kPools) {
    const ModelPool& pool = kind == PoolKind::kFile ? machine.file : machine.vm;
    const Account& account = ledger.account(kind);
    Require(account.resident == pool.resident(), "the ledger agrees with the pool");
    Require(account.granted <= account.asks, "granted <= asks");
    Require(account.laundry < ledger.thresholds().burst_max + ModelPool::kRun, "the burst limit");
  }
}

// Programs with heaps of up to `largest_heap` work beside file jobs, on devices of any speed.
void Exercise(ModelMachine& machine, Bytes largest_heap) {
  machine.file.write_time = 100us * Pick(0, 100);
  machine.vm.write_time = 100us * Pick(0, 100);
  std::vector<Operation> operations = PickOperations(5);
  operations.resize(std::min<size_t>(operations.size(), 24));
  for (const auto& [kind, first, second] : operations) {
    if (kind == 0) {
      machine.TouchHeap(largest_heap * (first % 9) / 8);
    } else if (kind == 1) {
      machine.Tick(1ms * first);
    } else {
      const Use use = second % 2 == 0 ? Use::kRead : Use::kWrite;
      Require(machine.Stream(KiB(64) * (first % 100), use), "a file job is never stuck");
    }
    CheckMachine(machine);
  }
  Require(machine.Rest(), "pageout comes to rest");
  Require(machine.ledger().free() >= machine.ledger().thresholds().free_min, "the budget is kept");
}

TEST(Properties, PageoutBringsAnyWorkloadWithinTheBudget) {
  Holds([] {
    const std::array<Duration, 4> penalties = {0s, 2s, 20min, kForever};
    BudgetSettings settings = {ToFrames(MiB(Pick(16, 24))), penalties[Pick(0, 4)]};
    if (Pick(0, 4) == 3) settings.fixed_cache = ToFrames(MiB(Pick(4, 9)));
    ModelMachine machine(settings);
    Exercise(machine, MiB(32));
  });
}

TEST(Properties, AProgramThatFitsLosesNoPageWithinThePenalty) {
  Holds([] {
    const Frames budget = ToFrames(MiB(Pick(16, 24)));
    const Thresholds levels = Thresholds::For(budget);
    ModelMachine machine({budget, 24h});
    Exercise(machine, ToBytes(budget - levels.cache_floor - levels.free_target));
    Require(machine.vm.evictions == 0, "no page-outs");
  });
}

}  // namespace
}  // namespace truce::test
