#include "vmarb/user/pager/faults/registration.h"

#include <algorithm>

namespace truce {
namespace {

// The size of glibc's thread control block from its robust mutex list to its end. It must not be
// too large: the next page may belong to a memory object, and must stay evictable.
constexpr uint64_t kRestOfControlBlock = 1568;

// /proc may show adjacent anonymous mappings as one. This splits the agent's own memory out
// of them.
std::vector<Mapping> SetApart(const std::vector<Mapping>& mappings, Range agents) {
  std::vector<Mapping> pieces;
  for (const Mapping& mapping : mappings) {
    if (!mapping.range.Overlaps(agents)) {
      pieces.push_back(mapping);
      continue;
    }
    Mapping before = mapping;
    Mapping after = mapping;
    before.range.end = agents.begin;
    after.range.begin = agents.end;
    if (!before.range.empty()) pieces.push_back(before);
    pieces.push_back({.range = mapping.range.Clip(agents)});
    if (!after.range.empty()) pieces.push_back(after);
  }
  return pieces;
}

}  // namespace

std::vector<Mapping> Registration::MappingsInScope() const {
  std::vector<Mapping> mappings = SetApart(view_.Mappings(), space_.agents_memory().all());
  for (Mapping& mapping : mappings) {
    mapping.anonymous &= scope_ == Scope::kAllAnonymous || objects_.Overlaps(mapping.range);
  }
  return mappings;
}

bool Registration::RegisterObject(Range range) {
  if (range.Overlaps(space_.agents_memory().all()) || !space_.Register(range)) return false;
  objects_.Insert(range, {});
  RegisterMappings();
  return true;
}

void Registration::RegisterMappings() {
  // Evicted pages could move to where a file was, just as we unregister that range.
  if (space_.has_announced_remap()) return;
  const std::vector<Mapping> mappings = MappingsInScope();

  // Register the gaps beside the mappings too. Otherwise a mapping that has just grown into a gap
  // would be split, and mremap fails across a split.
  any_registered_ = true;
  pageable_.clear();
  for (auto first = mappings.begin(); first != mappings.end();) {
    const auto end = std::ranges::find(first, mappings.end(), false, &Mapping::anonymous);
    if (end == mappings.end()) break;  // The main stack comes last, so this list was cut short.
    if (first != end) {
      const uint64_t from = first == mappings.begin() ? first->range.begin : first[-1].range.end;
      Register({first, end}, {from, end->range.begin});
    }
    first = end + 1;
  }
  UnregisterFilesMappedSince(mappings);
  ExcludeThreadControlBlocks(mappings);
}

// A tmpfs or hugetlb file that was mapped after we read the list may have been registered too. We
// would then answer its faults with zeros, in place of its data.
void Registration::UnregisterFilesMappedSince(std::span<const Mapping> earlier) {
  RangeSet skipped;
  for (const Mapping& mapping : earlier) {
    if (mapping.has_file) skipped.Insert(mapping.range, {});
  }
  for (const Mapping& mapping : view_.Mappings()) {
    if (mapping.has_file && !skipped.Gaps(mapping.range).empty()) {
      space_.userfault().Unregister(mapping.range);
    }
  }
}

void Registration::ExcludeThreadControlBlocks(std::span<const Mapping> mappings) {
  // Never evict a thread's control block. The kernel writes to it when the thread exits, and a
  // debugger reads it at each stop. Neither waits for a missing page. A block can straddle two
  // pages, and is at the top of a stack, above a guard, unless the program has put it elsewhere.
  for (size_t i = 1; i < mappings.size(); ++i) {
    const Range stack = mappings[i].range;
    if (mappings[i - 1].guard && mappings[i - 1].range.end == stack.begin) {
      pageable_.Erase({stack.end - std::min(stack.size(), 2 * kPageSize), stack.end});
    }
  }
  for (const ThreadState& thread : view_.Threads()) {
    const uint64_t inside = ProcessView::ControlBlockOf(thread.id);
    if (inside == 0) continue;
    pageable_.Erase({RunAround(inside - kPageSize, kPageSize).begin,
                     RunAround(inside + kRestOfControlBlock - 1, kPageSize).end});
  }
}

void Registration::Register(std::span<const Mapping> neighbours, Range span) {
  if (space_.Register(span)) {
    for (const Mapping& mapping : neighbours) {
      if (mapping.writable) pageable_.Insert(mapping.range, {});
    }
  } else if (neighbours.size() > 1) {
    // One bad mapping, such as one under the program's own userfaultfd, fails the whole
    // call. Bisect.
    const size_t half = neighbours.size() / 2;
    const uint64_t middle = neighbours[half].range.begin;
    Register(neighbours.first(half), {span.begin, middle});
    Register(neighbours.subspan(half), {middle, span.end});
  }
}

void Registration::Changed(const MemoryEvent& event) {
  if (event.range.Clip(space_.agents_memory().head()) == event.range) return;
  if (event.kind == MemoryEvent::Kind::kRemove) {
    emptying_.Insert(event.range, {});
  } else {
    // The next survey finds a mapping that has moved.
    pageable_.Erase(event.range);
    pageable_.Erase(event.target());
    objects_.Erase(event.range);
  }
}

void Registration::UnregisterMappings() {
  if (!std::exchange(any_registered_, false)) return;
  pageable_.clear();
  for (const Mapping& mapping : MappingsInScope()) {
    if (mapping.anonymous) space_.userfault().Unregister(mapping.range);
  }
}

void Registration::Review() {
  if (!grace_ && !emptying_.empty()) {
    std::swap(emptying_, emptying_before_grace_);
    grace_.emplace(view_);
  }
  if (!grace_ || !grace_->Over()) return;
  // A thread that has begun to empty its range holds the address space's lock, so wait for that.
  space_.AwaitChanges();
  emptying_before_grace_.clear();
  grace_.reset();
}

std::vector<Range> Registration::Takeable(Range range) const {
  RangeSet allowed;
  for (const auto& entry : pageable_.Within(range)) allowed.Insert(entry.range, {});
  for (const RangeSet* emptying : {&emptying_, &emptying_before_grace_}) {
    for (const auto& entry : emptying->Within(range)) allowed.Erase(entry.range);
  }
  std::vector<Range> takeable;
  allowed.ForEach([&](const auto& entry) {
    for (const Range pages : view_.ResidentRegistered(entry.range)) takeable.push_back(pages);
  });
  return takeable;
}

}  // namespace truce
