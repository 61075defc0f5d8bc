// Events that come too early or too late for what they report.

#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "tests/support/support.h"
#include "vmarb/user/pager/faults/registration.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {
namespace {

using Kind = MemoryEvent::Kind;

// Memory in blocks that are named by letters, each holding one character or nothing.
class EventOrder : public testing::Test {
 protected:
  static Range Blocks(char first, char last) { return {first * kRunSize, (last + 1) * kRunSize}; }

  void Unmap(char first, char last = 0) {
    log_.Add({.kind = Kind::kUnmap, .range = Blocks(first, std::max(first, last))});
  }
  void Remap(char from, char to, size_t queued_behind = 0) {
    log_.Add({.kind = Kind::kRemap, .range = Blocks(from, from), .destination = to * kRunSize},
             QueueLength{queued_behind, queued_behind});
  }

  // `before` and the result have a character for each of the blocks a to d, or a dot.
  std::string Replay(const std::string& before) {
    struct Content {
      char value;
      Content Sub(uint64_t /*first*/, uint64_t /*pages*/) const { return *this; }
    };
    RangeMap<Content> memory;
    for (char block = 'a'; block <= 'd'; ++block) {
      if (before[block - 'a'] != '.') memory.Insert(Blocks(block, block), {before[block - 'a']});
    }
    log_.Replay({.occupied = [&](Range range) { return memory.Overlaps(range); }},
                [&](const MemoryEvent& event) { event.ApplyTo(memory); });
    std::string after = "....";
    memory.ForEach(
        [&](const auto& entry) { after[entry.range.begin / kRunSize - 'a'] = entry.value.value; });
    return after;
  }

  EventLog log_;
};

TEST_F(EventOrder, OneThreadsMovesApplyInTheirOrder) {
  Remap('a', 'b', 1);
  Unmap('a');
  Remap('b', 'a', 1);
  Unmap('b');
  Unmap('c');
  EXPECT_EQ(Replay("1.2."), "1...");
}

TEST_F(EventOrder, ALateUnmapSparesWhatHasMovedIntoItsPlace) {
  Remap('a', 'b', 2);
  Unmap('a');
  Unmap('b');
  EXPECT_EQ(Replay("1..."), ".1..");
}

TEST_F(EventOrder, ALateMoveTakesTheOldOccupantAlong) {
  Remap('a', 'b', 1);
  Unmap('a');
  Remap('b', 'c', 1);
  Unmap('b');
  EXPECT_EQ(Replay("12.."), ".12.");
}

TEST_F(EventOrder, AThreadWhoseWaitIsHiddenDoesNotMakeTheNextCallARace) {
  log_.Add({.kind = Kind::kRemap, .range = Blocks('a', 'a'), .destination = 'b' * kRunSize},
           QueueLength{.at_least = 1, .at_most = 2});
  Unmap('a');
  Remap('b', 'c', 1);
  Unmap('b');
  EXPECT_EQ(Replay("1..."), "..1.");
}

TEST_F(EventOrder, AMoveComesBeforeTheUnmapOfANeighbourThatGrewIntoItsPlace) {
  Unmap('a', 'b');
  Remap('b', 'd', 1);
  Unmap('b');
  EXPECT_EQ(Replay("12.."), "...2");
}

TEST_F(EventOrder, AMappingMadeWhereOneWasUnmappedDoesNotInheritItsPages) {
  log_.NoteRegistration();
  Unmap('a');
  Remap('a', 'b', 1);
  Unmap('a');
  EXPECT_EQ(Replay("1..."), "....");
}

TEST_F(EventOrder, AThreadThatKeepsTheSourceIsNotMistakenForAnother) {
  Remap('a', 'b', 1);
  Remap('b', 'c', 1);
  Unmap('b');
  EXPECT_EQ(Replay("1..."), "..1.");
}

// MADV_FREE is reported like MADV_DONTNEED, and leaves the pages where they are: as they would be
// if the thread were preempted between the report and the deed.
TEST(Registration, ARangeThatMayStillBeEmptiedIsNotTaken) {
  TRUCE_SKIP_UNLESS(CheckUserfaultSupport().ok(), "needs userfaultfd with fork events");
  constexpr int kChildsFd = 100;
  void* memory =
      mmap(nullptr, kRunSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const Range run = Range::OfPages(reinterpret_cast<uint64_t>(memory), kRunPages);
  const pid_t child = fork();
  if (child == 0) {
    alarm(20);
    dup2(static_cast<int>(syscall(SYS_userfaultfd, 0)), kChildsFd);
    std::memset(memory, 1, kRunSize);
    raise(SIGSTOP);
    madvise(memory, kRunSize, MADV_FREE);
    pause();
  }
  waitpid(child, nullptr, WUNTRACED);
  const Fd pidfd(static_cast<int>(syscall(SYS_pidfd_open, child, 0)));
  Fd userfault(static_cast<int>(syscall(SYS_pidfd_getfd, pidfd.get(), kChildsFd, 0)));
  ASSERT_TRUE(EnableUserfault(userfault.get()));

  struct Watcher : AddressSpaceOwner {
    const ProcessView& view() const override { return process; }
    void Touched(Range /*pages*/, Touch /*touch*/) override {}
    void Changed(const MemoryEvent& event) override {
      registration->Changed(event);
      changed = true;
    }
    void LostPage() override {}

    explicit Watcher(pid_t pid) : process(pid) {}
    ProcessView process;
    std::optional<Registration> registration;
    bool changed = false;
  } watcher(child);
  EvictedPageStore store{Fd()};
  AddressSpace space(store, UserfaultFile(std::move(userfault)), {}, false);
  space.SetOwner(&watcher);
  ASSERT_TRUE(watcher.process.OpenAddressSpace());
  Registration& registration = watcher.registration.emplace(watcher.process, space);
  registration.RegisterMappings({});
  const Range middle = Range::OfPages(run.begin + 8 * kPageSize, 8);
  EXPECT_EQ(registration.Takeable(middle), std::vector{middle});

  kill(child, SIGCONT);
  EXPECT_TRUE(Eventually([&] {
    Allowance allowance = {.pages = kRunPages};
    space.ReadMessages();
    space.ServeFaults(allowance, {});
    return watcher.changed;
  }));
  EXPECT_TRUE(registration.Takeable(middle).empty());
  EXPECT_TRUE(Eventually([&] {
    registration.Review();
    return !registration.Takeable(middle).empty();
  }));
  kill(child, SIGKILL);
  waitpid(child, nullptr, 0);
}

}  // namespace
}  // namespace truce::test
