#include "cache/file/kernel_copies.h"

#include <algorithm>
#include <memory>

#include "base/blocking.h"
#include "cache/common/cache_room.h"

namespace truce {
namespace {

using std::chrono_literals::operator""ms;

// After this long a request goes ahead without frames.
constexpr Duration kDemandTimeout = 200ms;
constexpr Duration kBulkTimeout = 1000ms;
constexpr Duration kTimeoutStep = 2ms;
constexpr Duration kInvalidationTimeout = 1000ms;
constexpr Duration kLockedPageTimeout = 100ms;
constexpr int kMostWriteTries = 8;

}  // namespace

void KernelCopies::AwaitFrames(Allocation allocation, ByteRange range) {
  if (services_.broker.Admits(allocation)) return;
  BlockingWatch::AboutToBlock();
  const Duration timeout = allocation == Allocation::kDemand ? kDemandTimeout : kBulkTimeout;
  for (Duration waited{}; waited < timeout; waited += kTimeoutStep) {
    if (services_.unmapper.IsWorkingOn(blocks_.identity, range)) return;
    if (services_.broker.AwaitRoom(allocation, kTimeoutStep)) return;
  }
}

void KernelCopies::NoteMapped(ByteRange range, AccessPattern pattern) {
  if (range.empty()) return;
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    Block& block = residency_.Touch(blocks_, index, pattern);
    const PageMask pages = PagesIn(index, range);
    residency_.NoteFirstUse(block, pages & ~block.used());
    block.unread &= ~pages;
    block.mapped |= pages;
    residency_.Update(block);
  }
}

Errno KernelCopies::WriteCoherently(ByteRange range, Route route,
                                    absl::FunctionRef<Errno()> write) {
  if (route == Route::kPageCache) return WriteViaPageCache(range, write);
  const Errno outcome = write();
  if (route == Route::kDirect) DropAfterDirectWrite(range);
  return outcome;
}

void KernelCopies::NoteFault(Bytes size) {
  if (mapping_writes_ == 0 || !queued_write_back_.expired()) return;
  const Ledger ledger = services_.broker.Snapshot();
  const Frames room = CacheRoom(ledger);
  faulted_ += size;
  // Ask after every sixteenth of the room, so that pages are clean before probation evicts them.
  if (faulted_ < ToBytes(room / 16) || ledger.FreeFor(PoolKind::kFile) > room / 2) return;
  faulted_ = Bytes(0);
  std::shared_ptr<void> token = std::make_shared<char>();
  queued_write_back_ = token;
  const std::shared_ptr<KernelCache>& kernel = blocks_.identity.kernel;
  services_.kernel_calls.Post(kernel.get(), [kernel, token = std::move(token)]() mutable {
    token.reset();
    kernel->WriteBackMappings();
  });
}

void KernelCopies::BeginRead(ByteRange range) {
  blocks_.refetches.NoteRead(range);
  ++reads_;
}

bool KernelCopies::AnyMapped(ByteRange range) {
  for (const Block& block : blocks_.In(range)) {
    if ((block.mapped & PagesIn(block.index, range)) != 0) return true;
  }
  return false;
}

// The kernel drops its pages before an asynchronous direct write, but not after it. A read in
// between would leave old bytes there.
void KernelCopies::DropAfterDirectWrite(ByteRange range) {
  std::future<void> gone;
  {
    const Residency::Lock lock(residency_);
    if (range.empty() || (reads_ == 0 && !AnyMapped(range))) return;
    gone = residency_.Unmap(blocks_, range);
  }
  BlockingWatch::AboutToBlock();
  // The wait is bounded: a page may be locked by a read that the kernel has queued behind
  // this write.
  gone.wait_for(kInvalidationTimeout);
}

// See RefetchLog for how a write can miss the kernel's copy.
Errno KernelCopies::WriteViaPageCache(ByteRange range, absl::FunctionRef<Errno()> write) {
  for (int tries = 1;; ++tries) {
    const Errno outcome = write();
    ByteRange suspect;
    uint32_t mapping_writes = 0;
    {
      const Residency::Lock lock(residency_);
      // Charge for the pages of a failed write, because the kernel keeps them, empty.
      if (!outcome.ok()) NoteMapped(range, AccessPattern::kStream);
      suspect = blocks_.refetches.Suspect(range);
      if (suspect.empty()) {
        blocks_.refetches.NoteWriteDone();
        return outcome;
      }
      mapping_writes = mapping_writes_;
    }
    DropDuringWrite(range, suspect);

    const Residency::Lock lock(residency_);
    // If a mapping had dirtied a stale page, dropping it wrote it back over our data. Write again.
    if (outcome.ok() && mapping_writes_ != mapping_writes && tries < kMostWriteTries) continue;
    blocks_.refetches.NoteWriteDone();
    return outcome;
  }
}

void KernelCopies::DropDuringWrite(ByteRange write, ByteRange part) {
  // If the write covers its last page only in part, and the kernel did not have that page, the
  // kernel keeps it locked until we answer.
  const int64_t last = PageAt(write.end - 1);
  const bool partial = write.begin > StartOfPage(last) || write.end % kFrameSize != 0;
  const int64_t unlocked_end = partial ? StartOfPage(last) : write.end;
  std::future<void> last_page_gone;
  if (part.end > unlocked_end) {
    const Residency::Lock lock(residency_);
    last_page_gone = residency_.Unmap(blocks_, PageRun{last, last + 1}.bytes());
  }
  BlockingWatch::AboutToBlock();
  Drop({part.begin, std::min(part.end, unlocked_end)});
  // A timeout means that this very write holds the page locked, so it is neither stale nor mapped.
  if (last_page_gone.valid()) last_page_gone.wait_for(kLockedPageTimeout);
}

void KernelCopies::Drop(ByteRange range) {
  if (range.empty()) return;
  std::shared_ptr<void> token;
  {
    const Residency::Lock lock(residency_);
    token = blocks_.refetches.NoteUnmapping(range);
    for (Block& block : blocks_.In(range)) {
      block.mapped &= ~PagesIn(block.index, range);
      residency_.Update(block);
    }
  }
  BlockingWatch::AboutToBlock();
  blocks_.identity.kernel->Drop(blocks_.identity.kernel_id, range);
}

void KernelCopies::Invalidate() {
  const Residency::Lock lock(residency_);
  const MutexLock leaf_lock(mutex_);
  invalidation_ = residency_.Unmap(blocks_, kWholeFile);
}

void KernelCopies::AwaitInvalidation() const {
  if (const auto done = invalidation(); done.valid()) done.wait_for(kInvalidationTimeout);
}

bool KernelCopies::outdated() const {
  const auto done = invalidation();
  return done.valid() && done.wait_for(0ms) != std::future_status::ready;
}

void KernelCopies::ProbeIfDue(ByteRange range) {
  // Allow one running probe, and one queued to find what is dropped in the meantime.
  if (range.empty() || probes_ > 1 || !services_.probe_schedule.TakeTurn()) return;
  ++probes_;
  services_.kernel_calls.Post(blocks_.identity.kernel.get(), [this, range] {
    const Residency::Lock lock(residency_);
    Probe(range);
    --probes_;
    probe_done_.SignalAll();
  });
}

void KernelCopies::AwaitProbes() {
  while (probes_ > 0) {
    BlockingWatch::AboutToBlock();
    residency_.Wait(probe_done_);
  }
}

// Programs drop a file from its start, so this stops at the first block that is still there.
void KernelCopies::Probe(ByteRange range) {
  while (const Block* probed = NextToProbe(range)) {
    const int64_t offset = probed->Span(probed->mapped).begin;
    const ByteRange whole_block = probed->Span(~PageMask{0});
    const bool gone = residency_.WithoutLock(
        [&] { return blocks_.identity.kernel->Lacks(blocks_.identity.kernel_id, offset); });
    services_.probe_schedule.NoteResult(gone);
    if (!gone) return;
    // The kernel may still have some of the block's other pages, so they are unmapped all the same.
    for (Block& block : blocks_.In(whole_block)) block.Drop(~(block.unsaved() | block.unread));
    residency_.Unmap(blocks_, whole_block);
    range.begin = whole_block.end;
  }
}

Block* KernelCopies::NextToProbe(ByteRange range) {
  constexpr int kMostSkipped = 1024;  // Keeps the hold of the lock short.
  int skipped = 0;
  for (Block& block : blocks_.In(range)) {
    if (block.mapped != 0 && block.clean() && !block.reused) return &block;
    if (++skipped == kMostSkipped) break;
  }
  return nullptr;
}

std::shared_future<void> KernelCopies::invalidation() const {
  const MutexLock lock(mutex_);
  return invalidation_;
}

}  // namespace truce
