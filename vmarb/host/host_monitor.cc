#include "vmarb/host/host_monitor.h"

#include <pthread.h>

#include <algorithm>

#include "base/clock.h"
#include "base/proc_text.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// The assumed maximum growth of programs in one second. The monitor measures again before they can
// have used up the free memory and half of the reserve.
constexpr Frames kFastestGrowth = ToFrames(GiB(4));
constexpr Duration kShortestInterval = 4ms;
constexpr Duration kLongestInterval = 250ms;
// While no file is being loaded, and programs neither grow nor shrink, the monitor measures less
// often. An idle cache lies in the kernel's page cache, which the kernel can reclaim by itself
// meanwhile.
constexpr Frames kNoticeableChange = ToFrames(MiB(1));
constexpr Duration kQuietAfter = 2s;
constexpr Duration kQuietInterval = 500ms;

// Limits how fast the room for files rises: from zero to all of memory takes this long. This keeps
// the cache from growing and shrinking with each short-lived program, such as a build's compilers.
constexpr Duration kRegrowthTime = 16s;
constexpr Duration kBetweenLooksForLimits = 2s;

Frames Scaled(Frames frames, double factor) {
  return Frames(static_cast<int64_t>(static_cast<double>(frames.count()) * factor));
}

Frames FreeIn(const HostShare& share, const Ledger& ledger) {
  return share.room.for_files - ledger.overhead() - ledger.account(PoolKind::kFile).resident;
}

Duration SafeInterval(const HostShare& share, const Ledger& ledger) {
  const Frames margin =
      std::clamp(FreeIn(share, ledger) + share.reserve / 2, Frames(0), kFastestGrowth);
  return std::clamp(Duration(1s) * margin.count() / kFastestGrowth.count(), kShortestInterval,
                    kLongestInterval);
}

}  // namespace

HostMonitor::HostMonitor(FrameBroker& broker, std::function<Bytes()> buffers)
    : broker_(broker),
      buffers_(std::move(buffers)),
      own_statm_(open("/proc/self/statm", O_RDONLY | O_CLOEXEC)) {
  Measure(SystemClock().Now());
  thread_ = std::jthread([this] { Loop(); });
}

HostMonitor::~HostMonitor() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  stop_.Signal();
}

HostStatus HostMonitor::status() const {
  const MutexLock lock(mutex_);
  return status_;
}

void HostMonitor::Loop() {
  pthread_setname_np(pthread_self(), "host");
  for (Duration interval = kShortestInterval;; interval = Measure(SystemClock().Now())) {
    const MutexLock lock(mutex_);
    if (!stopping_) stop_.WaitFor(mutex_, interval);
    if (stopping_) return;
  }
}

Duration HostMonitor::Measure(Instant now) {
  if (scopes_.empty() || now - scopes_found_ >= kBetweenLooksForLimits) {
    FindScopes();
    scopes_found_ = now;
  }
  const Ledger ledger = broker_.Snapshot();
  const bool tightest_is_cgroup = status().cgroup.has_value();
  std::optional<HostStatus> tightest;
  for (WatchedScope& watched : scopes_) {
    // A scope with much room need not be measured as often as one with little.
    if (now >= watched.next_measurement ||
        watched.scope.cgroup().has_value() == tightest_is_cgroup) {
      watched.share = MeasureScope(watched, ledger);
      watched.next_measurement = now + SafeInterval(watched.share, ledger);
    }
    const HostShare& share = watched.share;
    if (!tightest || share.room.for_files <= tightest->share.room.for_files) {
      tightest = {share, watched.scope.cgroup()};
    }
  }
  const HostShare share = tightest->share;
  const Duration elapsed = std::min(now - std::exchange(measured_, now), kRegrowthTime);
  broker_.ObserveHost(share.room,
                      Scaled(share.limit, ToSeconds(elapsed) / ToSeconds(kRegrowthTime)));
  {
    const MutexLock lock(mutex_);
    status_ = *std::move(tightest);
  }
  if (!ledger.follows_host()) return kLongestInterval;

  const Frames free = FreeIn(share, ledger);
  const Frames asks = ledger.account(PoolKind::kFile).asks;
  if (std::max(free - free_at_last_change_, free_at_last_change_ - free) >= kNoticeableChange ||
      asks != asks_at_last_change_) {
    asks_at_last_change_ = asks;
    free_at_last_change_ = free;
    last_change_ = now;
  }
  return now - last_change_ < kQuietAfter ? SafeInterval(share, ledger) : kQuietInterval;
}

HostShare HostMonitor::MeasureScope(WatchedScope& watched, const Ledger& ledger) {
  // The daemon's own memory can change while the scope is read, so measure it before and after.
  // Using the lower figure attributes more to programs, which errs towards a smaller cache.
  const Frames anonymous_before = OwnAnonymous();
  const MemoryUse use = watched.scope.Parse(ReadWholeFile(watched.statistics.get()).value_or(""));
  const Frames kernel_copies = ledger.account(PoolKind::kFile).resident - ToFrames(buffers_());
  const DaemonMemory own = {.anonymous = std::min(anonymous_before, OwnAnonymous()),
                            .kernel_copies = std::max(kernel_copies, Frames(0))};
  if (ledger.follows_host()) {
    watched.peers.Publish(own);
  } else {
    watched.peers.Withdraw();
  }
  return DivideScope(ToFrames(watched.scope.limit()), use, own, watched.peers.Peers());
}

void HostMonitor::FindScopes() {
  const std::vector<MemoryScope> found = MemoryScope::All();
  if (std::ranges::equal(found, scopes_, {}, {}, &WatchedScope::scope)) return;
  scopes_.clear();
  for (const MemoryScope& scope : found) {
    const std::filesystem::path& file = scope.statistics_file();
    scopes_.push_back({scope, Fd(open(file.c_str(), O_RDONLY | O_CLOEXEC)), PeerRegistry(file)});
  }
}

Frames HostMonitor::OwnAnonymous() const {
  return AnonymousInStatm(ReadWholeFile(own_statm_.get()).value_or(""));
}

}  // namespace truce
