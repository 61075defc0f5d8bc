#include "vmarb/user/pager/faults/address_space.h"

#include <algorithm>
#include <cstring>

#include "base/check.h"
#include "vmarb/user/pager/faults/secret_number.h"

namespace truce {
namespace {

using Outcome = UserfaultFile::Outcome;

// So that one busy process cannot keep the pager from the others.
constexpr int kMessagesATurn = 64;

bool IsHeld(const Slice& slice) {
  return !slice.empty() && slice.batch().tier() == PageBatch::Tier::kHeld;
}
bool IsProbe(const Slice& slice) { return IsHeld(slice) && slice.pages() == 1; }

MemoryEvent EventIn(const uffd_msg& message) {
  using Kind = MemoryEvent::Kind;
  if (message.event == UFFD_EVENT_FORK) return {.kind = Kind::kFork};
  if (message.event == UFFD_EVENT_REMAP) {
    const auto remap = message.arg.remap;
    return {Kind::kRemap, {remap.from, remap.from + remap.len}, remap.to};
  }
  return {message.event == UFFD_EVENT_REMOVE ? Kind::kRemove : Kind::kUnmap,
          {message.arg.remove.start, message.arg.remove.end}};
}

}  // namespace

AddressSpace::AddressSpace(EvictedPageStore& store, UserfaultFile userfault,
                           UserfaultFile fork_gate, AgentMemory agents, bool prepage,
                           const Clock& clock)
    : store_(store),
      clock_(clock),
      userfault_(std::move(userfault)),
      fork_gate_(std::move(fork_gate)),
      agents_(agents),
      cookie_(SecretNumber()) {
  if (prepage) prepager_.emplace();
}

void AddressSpace::ReadMessages() {
  for (int turn = 0; turn < kMessagesATurn && (turn == 0 || userfault_.HasMessage()); ++turn) {
    // Count the threads before reading. The thread that sent the message is still blocked, so it
    // cannot have exited and is in the count.
    const bool one_thread = owner_ != nullptr && owner_->HasOneThread();
    const std::optional<uffd_msg> message = userfault_.Read();
    if (!message) return;
    if (message->event == UFFD_EVENT_PAGEFAULT) {
      // A fault is usually the only message, so return and serve it before reading more.
      const uint64_t page = message->arg.pagefault.address / kPageSize * kPageSize;
      if (std::ranges::count(faults_, page, &Fault::page) == 0) {
        faults_.push_back({page, clock_.Now()});
      }
      return;
    }
    MemoryEvent event = EventIn(*message);
    if (event.kind == MemoryEvent::Kind::kFork) {
      forked_.emplace_back(static_cast<int>(message->arg.fork.ufd));
      // MADV_DONTFORK and MADV_WIPEONFORK send no event. Read those flags now, while the parent
      // waits at the fork gate.
      if (owner_ != nullptr && (!evicted_.empty() || owner_->has_pages_in_transit())) {
        event.not_inherited = owner_->view().NotInherited();
      }
    }
    events_.Add(std::move(event), one_thread);
  }
}

std::optional<uint64_t> AddressSpace::FirstEvicted(Range range) const {
  if (!evicted_.Overlaps(range)) return std::nullopt;
  return evicted_.AtOrAfter(range.begin)->range.Clip(range).begin;
}

bool AddressSpace::Settle() {
  const Outcome outcome = userfault_.Probe();
  if (outcome == Outcome::kTryAgain) return false;
  gone_ = outcome == Outcome::kGone;
  const EventBatch<Slice> batch = std::exchange(events_, {});
  if (batch.empty()) return !gone_;

  EventBatch<Slice>::Result result = batch.ApplyTo(evicted_, announced_remap_);
  bypassed_libc_ |= result.bypassed_libc;
  TRUCE_CHECK(result.children.size() == forked_.size());
  for (size_t i = 0; i < forked_.size(); ++i) {
    // The child's own gate arrives when its fork passes ours.
    auto child =
        std::make_unique<AddressSpace>(store_, UserfaultFile(std::move(forked_[i])),
                                       UserfaultFile(Fd()), agents_, prepager_.has_value(), clock_);
    child->evicted_ = std::move(result.children[i]);
    child->abandoned_ = abandoned_;
    if (std::exchange(fork_announced_, false)) {
      fork_gate_.AddChildWithAgent(std::move(child));
    } else {
      fork_gate_.AddChildToRestore(std::move(child));
    }
  }
  forked_.clear();
  for (const MemoryEvent& event : batch.events()) {
    if (event.kind == MemoryEvent::Kind::kFork) continue;
    clean_.Erase(event.range);
    if (owner_ != nullptr) owner_->Changed(event);
  }
  return !gone_;
}

bool AddressSpace::AnnounceRemap(Range source) {
  TRUCE_CHECK(events_.empty());
  announced_remap_ = evicted_.Overlaps(source) ? source : Range();
  return !announced_remap_.empty();
}

bool AddressSpace::Register(Range range) {
  const bool registered = userfault_.Register(range);
  if (userfault_.Probe() == Outcome::kTryAgain) events_.NoteRegistration();
  return registered;
}

bool AddressSpace::awaits_all_pages() const {
  return std::ranges::count(faults_, agents_.restored_page().begin, &Fault::page) > 0;
}

bool AddressSpace::ConfirmWhole() {
  TRUCE_CHECK(whole());
  return SupplyAgents(agents_.restored_page(), 1) == Supplied::kYes;
}

void AddressSpace::ServeFaults(Allowance& allowance, const RangeSet& in_transit) {
  interrupted_ = false;
  fork_gate_.RestoreChildren();
  if (!events_.empty() && (!in_transit.empty() || !Settle())) return;
  if (abandoned_) faults_.clear();
  std::erase_if(faults_, [&](const Fault& fault) {
    if (interrupted_ || !Serve(fault.page, allowance, in_transit)) return false;
    store_.counters().fault_latency.Add((clock_.Now() - fault.since).count());
    return true;
  });
}

bool AddressSpace::Serve(uint64_t page, Allowance& allowance, const RangeSet& in_transit) {
  const Range wanted = Range::OfPages(page, 1);
  const auto* next = evicted_.AtOrAfter(page);
  const bool is_evicted = next != nullptr && next->range.Contains(page);
  const bool is_agents = agents_.all().Contains(page);
  if (in_transit.Overlaps(wanted) || (allowance.pages <= 0 && !is_agents)) return false;
  if (is_evicted && !allowance.page_ins && !IsHeld(next->value)) return false;

  const FaultPlan plan = owner_ != nullptr && !is_agents ? owner_->PlanFault(page) : FaultPlan();
  if (plan.verdict == FaultPlan::Verdict::kWait) return false;

  Supplied supplied = Supplied::kYes;
  if (is_agents) {
    if (owner_ == nullptr && wanted == agents_.restored_page()) return false;
    supplied = SupplyAgents(wanted, wanted == agents_.cookie_page() ? cookie_ : 0);
  } else if (plan.verdict == FaultPlan::Verdict::kFail) {
    userfault_.Poison(page);
  } else if (is_evicted) {
    if (prepager_ && plan.unit.empty() && IsProbe(next->value)) {
      SupplyProbes(prepager_->SweepAhead(page).Clip(plan.bounds), allowance);
    }
    const Range window = WindowFor(page, plan);
    supplied = SupplyEvicted({page, window.end}, &allowance);
    if (supplied == Supplied::kYes) supplied = SupplyEvicted({window.begin, page}, &allowance);
    if (!evicted_.Overlaps(wanted)) supplied = Supplied::kYes;  // The rest was only prepaging.
  } else {
    // Map the zero page up to the end of the run: it takes no frames, and saves the neighbours
    // a fault. In a memory object use the normal window, as its policy must see first touches
    // in order.
    const Range window = plan.unit.empty() ? RunAround(page) : WindowFor(page, plan);
    const uint64_t end = std::min(window.end, next != nullptr ? next->range.begin : ~0UL);
    supplied = SupplyZeros(in_transit.empty() ? Range{page, end} : wanted, allowance);
  }

  if (supplied == Supplied::kLost) Lose(page);
  interrupted_ = supplied == Supplied::kTryAgain;
  return !interrupted_;
}

Range AddressSpace::WindowFor(uint64_t page, const FaultPlan& plan) {
  Range window = prepager_ ? prepager_->WindowFor(page) : Range::OfPages(page, 1);
  if (!plan.unit.empty()) {
    window = {RunAround(window.begin, plan.unit.size()).begin,
              RunAround(window.end - 1, plan.unit.size()).end};
    if (prepager_) prepager_->Widen(window);
  }
  return window.Clip(plan.bounds);
}

UserfaultFile::Progress AddressSpace::Copy(Range range, const std::byte* content) const {
  return userfault_.Copy(range, content, owner_ != nullptr && owner_->Protects(range.begin));
}

void AddressSpace::PutBack(Range range) {
  const auto* entry = evicted_.AtOrAfter(range.begin);
  if (events_.empty() && entry != nullptr && IsHeld(entry->value)) SupplyEvicted(range, nullptr);
}

bool AddressSpace::Restore(Range range) {
  if (!Settle() || !evicted_.Overlaps(range)) return false;
  const uint64_t first = *FirstEvicted(range);
  const Range first_page = Range::OfPages(first, 1);
  if (SupplyEvicted(RunAround(first).Clip(range), nullptr) != Supplied::kLost ||
      !evicted_.Overlaps(first_page)) {
    return true;
  }
  Lose(first);
  return owner_ == nullptr;
}

uint64_t AddressSpace::Fetch(Range range, Allowance& allowance) {
  if (!evicted_.Overlaps(range)) return range.end;
  const Range part = RunAround(*FirstEvicted(range)).Clip(range);
  return SupplyEvicted(part, &allowance) == Supplied::kTryAgain ? part.begin : part.end;
}

uint64_t AddressSpace::Provide(Range range, const std::byte* content) {
  uint64_t done = 0;
  for (uint64_t stride = range.size(); done < range.size();) {
    const Range part = range.Clip({range.begin + done, range.begin + done + stride});
    const auto [pages, outcome] = Copy(part, content + done);
    if (outcome == Outcome::kNotMapped && part.pages() > 1) {
      stride = kPageSize;
    } else if (outcome == Outcome::kDone || outcome == Outcome::kPresent) {
      done += std::max<uint64_t>(pages, 1) * kPageSize;
    } else {
      break;
    }
  }
  return done;
}

void AddressSpace::Provided(Range range) {
  store_.counters().page_ins += FramesOf(range).count();
  if (owner_ != nullptr) owner_->Touched(range, Touch::kPageIn);
}

void AddressSpace::Lose(uint64_t page) {
  if (owner_ != nullptr) return owner_->LostPage();
  SupplyPoison(Range::OfPages(page, 1));
}

AddressSpace::Supplied AddressSpace::SupplyAgents(Range page, uint64_t first_word) {
  const std::array<uint64_t, kPageSize / sizeof(uint64_t)> content = {first_word};
  const Outcome outcome = userfault_.Copy(page, std::as_bytes(std::span(content)).data()).outcome;
  if (outcome == Outcome::kTryAgain) return Supplied::kTryAgain;
  userfault_.Wake(page.begin);
  return Supplied::kYes;
}

AddressSpace::Supplied AddressSpace::SupplyPoison(Range range) {
  for (uint64_t page = range.begin; page < range.end; page += kPageSize) {
    if (userfault_.Poison(page) == Outcome::kTryAgain) return Supplied::kTryAgain;
    evicted_.Erase(Range::OfPages(page, 1));
  }
  return Supplied::kYes;
}

AddressSpace::Supplied AddressSpace::SupplyZeros(Range range, Allowance& allowance) {
  UserfaultFile::Progress progress = userfault_.Zero(range);
  while (progress.outcome == Outcome::kNotMapped && range.pages() > 1) {
    range = Range::OfPages(range.begin, range.pages() / 2);
    progress = userfault_.Zero(range);
  }
  if (progress.outcome == Outcome::kTryAgain) return Supplied::kTryAgain;
  if (progress.pages == 0) {
    userfault_.Wake(range.begin);  // A stale fault: let the thread retry its access.
    return Supplied::kYes;
  }
  allowance.pages -= static_cast<int64_t>(progress.pages);
  if (owner_ != nullptr) {
    owner_->Touched(Range::OfPages(range.begin, progress.pages), Touch::kFirst);
  }
  return Supplied::kYes;
}

AddressSpace::Supplied AddressSpace::SupplyEvicted(Range range, Allowance* allowance) {
  for (const auto& [part, slice] : evicted_.Within(range)) {
    const auto more = static_cast<uint32_t>(Range{part.end, range.end}.pages());
    const Supplied supplied = SupplySlice(part, slice, more, allowance);
    if (supplied != Supplied::kYes) return supplied;
  }
  return Supplied::kYes;
}

void AddressSpace::SupplyProbes(Range range, Allowance& allowance) {
  for (const auto& [part, slice] : evicted_.Within(range)) {
    if (!IsProbe(slice) || SupplySlice(part, slice, 0, &allowance) != Supplied::kYes) return;
  }
}

AddressSpace::Supplied AddressSpace::SupplySlice(Range range, const Slice& slice, uint32_t more,
                                                 Allowance* allowance) {
  if (slice.empty()) return SupplyPoison(range);
  const std::byte* content = store_.reader().Read(slice, more);
  if (content == nullptr) {
    // The read failed. Try the first page alone: only it is sure to be needed, and it may
    // be intact.
    if (range.pages() == 1) return Supplied::kLost;
    const Supplied first =
        SupplySlice(Range::OfPages(range.begin, 1), slice.Sub(0, 1), 0, allowance);
    return first == Supplied::kTryAgain ? first : Supplied::kLost;
  }
  uint64_t stride = range.pages();
  for (uint64_t done = 0; done < range.pages();) {
    const Range part =
        Range::OfPages(range.begin + done * kPageSize, std::min(stride, range.pages() - done));
    const auto [pages, outcome] = Copy(part, content + done * kPageSize);
    if (outcome == Outcome::kDone) {
      Arrived(Range::OfPages(part.begin, pages), slice.Sub(done, pages), allowance);
      done += pages;
    } else if (outcome == Outcome::kNotMapped && part.pages() > 1) {
      stride = part.pages() / 2;
    } else if (outcome == Outcome::kTryAgain || userfault_.Probe() == Outcome::kTryAgain) {
      return Supplied::kTryAgain;
    } else {
      // The copy failed with no event outstanding. So the page is already present, or its mapping
      // or process is gone, and our copy is not needed.
      evicted_.Erase(outcome == Outcome::kGone ? kAllAddresses : Range::OfPages(part.begin, 1));
      userfault_.Wake(part.begin);
      done = outcome == Outcome::kGone ? range.pages() : done + 1;
    }
  }
  return Supplied::kYes;
}

void AddressSpace::Arrived(Range range, const Slice& slice, Allowance* allowance) {
  evicted_.Erase(range);
  if (slice.batch().tier() == PageBatch::Tier::kOnDisk) clean_.Insert(range, slice);
  const auto pages = static_cast<int64_t>(range.pages());
  if (!IsHeld(slice)) store_.counters().page_ins += pages;
  if (allowance == nullptr) return;
  if (IsHeld(slice)) store_.counters().reference_faults += pages;
  allowance->pages -= pages;
  if (owner_ != nullptr) {
    owner_->Touched(range, IsHeld(slice) ? Touch::kReferenceFault : Touch::kPageIn);
  }
}

void AddressSpace::Record(Range range, Slice pages) {
  TRUCE_CHECK(range.pages() == pages.pages());
  for (const auto& [part, earlier] : clean_.Within(range)) {
    const auto first =
        static_cast<uint32_t>(pages.first() + Range{range.begin, part.begin}.pages());
    for (uint32_t i = 0; i < earlier.pages(); ++i) {
      pages.batch().SuggestSwapCopy(first + i, earlier.Sub(i, 1));
    }
  }
  clean_.Erase(range);
  evicted_.Insert(range, std::move(pages));
}

Slice AddressSpace::Gather(std::span<const Range> ranges, Instant last_access) {
  uint64_t pages = 0;
  for (const Range range : ranges) pages += range.pages();
  PageBuffer buffer = PageBuffer::Allocate(pages);
  if (buffer.empty()) return {};
  buffer.Populate();
  pages = 0;
  for (const Range range : ranges) {
    for (const auto& [part, slice] : evicted_.Within(range)) {
      const std::byte* content = store_.reader().Read(slice, 0);
      if (content == nullptr) return {};
      std::memcpy(buffer.page(pages), content, part.size());
      pages += part.pages();
    }
  }
  Slice all = store_.Accept(std::move(buffer), last_access);
  pages = 0;
  for (const Range range : ranges) {
    Record(range, all.Sub(pages, range.pages()));
    pages += range.pages();
  }
  return all;
}

void AddressSpace::QueueHeld(std::span<const Range> ranges, Instant last_access) {
  // Copy the pages to a new batch, because their batches also hold other probes that must stay
  // in RAM.
  std::vector<Range> held;
  for (const Range range : ranges) {
    for (const auto& [part, slice] : evicted_.Within(range)) {
      if (IsHeld(slice) && !slice.batch().is_linked()) Append(held, part);
    }
  }
  const Slice all = held.empty() ? Slice() : Gather(held, last_access);
  if (!all.empty()) store_.Queue(all.batch());
}

void AddressSpace::Forget(Range range) {
  evicted_.Erase(range);
  clean_.Erase(range);
}

AddressSpace::Usage AddressSpace::MeasureUsage() const {
  Usage usage;
  evicted_.ForEach([&](const auto& entry) {
    (IsHeld(entry.value) ? usage.held : usage.swapped) += Frames(entry.value.pages());
  });
  return usage;
}

}  // namespace truce
