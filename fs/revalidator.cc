#include "fs/revalidator.h"

#include <utility>

#include "fs/watch/open_inodes.h"

namespace truce {
namespace {

constexpr double kLongTimeout = 3600;
constexpr double kShortTimeout = 1;
// Watched open files are polled only to catch changes that fanotify misses. If there are more than
// this many, they take turns.
constexpr size_t kWatchedPollsPerTick = 256;
constexpr size_t kMostOpenedOutside = 16384;

}  // namespace

Revalidator::Revalidator(const FileContext& context, InodeTable& nodes)
    : context_(context),
      nodes_(nodes),
      watches_(context.store.OthersCanChange() && !context.shared),
      watch_(context.store) {}

void Revalidator::Start() {
  if (!watches_) return;
  open_before_mount_ = InodesOpenForWriting();
  watch_.Add(kRootNode);
  watch_.Start([this](const WatchReport& report) {
    Apply(report);
    const MutexLock lock(mutex_);
    this_tick_.overflowed |= report.overflowed;
    for (const auto& [place, events] : report.names) {
      NameEvents& again = this_tick_.names[place];
      again.relinked |= events.relinked;
      again.attributes_changed |= events.attributes_changed;
    }
  });
}

void Revalidator::Watch(NodeId directory) {
  if (watches_) watch_.Add(directory);
}

void Revalidator::BeforeForget(NodeId node, uint64_t lookups) {
  if (!watches_ || node == kRootNode) return;
  watch_.Remove(node, [&] { return nodes_.LookupsOf(node) <= lookups; });
}

void Revalidator::NoteLookup(const Entry& entry) {
  if (!watches_ || !S_ISREG(entry.attributes.st_mode)) return;
  if (const ino_t inode = entry.attributes.st_ino; !open_before_mount_.contains(inode)) {
    const MutexLock lock(mutex_);
    if (!opened_outside_.contains(inode)) return;
  }
  nodes_.NoteOutsideUse(entry.node);
}

CacheTimeouts Revalidator::TimeoutsOf(NodeId node, const Attributes& attributes) const {
  const bool is_directory = S_ISDIR(attributes.st_mode);
  // Do not cache a file's name: an open must find the file that has that name now.
  if (context_.shared) return {is_directory ? kShortTimeout : 0, kShortTimeout};
  if (!watches_) return {kLongTimeout, kLongTimeout};

  const auto timeout = [](bool watched) { return watched ? kLongTimeout : kShortTimeout; };
  if (is_directory) {
    return {timeout(watch_.Covers(nodes_.OriginOf(node).parent)), timeout(watch_.Covers(node))};
  }
  // A file with several names can be changed through one that we do not watch.
  const double both = timeout(attributes.st_nlink <= 1 && IsWatched(node));
  return {both, both};
}

bool Revalidator::IsWatched(NodeId node) const {
  const InodeTable::Origin origin = nodes_.OriginOf(node);
  return !origin.used_outside && watch_.Covers(origin.parent);
}

void Revalidator::Tick() {
  if (!context_.store.OthersCanChange()) return;
  const InodeTable::Files files = nodes_.BusyFiles();
  const uint64_t turns = files.size() / kWatchedPollsPerTick + 1;
  ++ticks_;
  for (const std::shared_ptr<FileNode>& file : files) {
    if (file->IsOutdated() ||
        (file->is_open() && ((file->node() + ticks_) % turns == 0 || !IsWatched(file->node())))) {
      Poll(*file);
    }
  }
  WatchReport again;
  {
    const MutexLock lock(mutex_);
    again = std::exchange(last_tick_, std::exchange(this_tick_, {}));
  }
  Apply(again);
}

Result<Entry> Revalidator::Peek(NodeId directory, const std::string& name) const {
  Result<Entry> entry = context_.store.Lookup(directory, name);
  if (entry.ok()) context_.store.Forget(entry->node, 1);
  return entry;
}

void Revalidator::Apply(const WatchReport& report) {
  NodeId last_relinked = 0;
  for (const auto& [place, events] : report.names) {
    const auto& [directory, name] = place;
    if (events.relinked && std::exchange(last_relinked, directory) != directory) {
      context_.connection->Drop(directory, kWholeFile);  // Its listing and its attributes.
    }
    ApplyToName(directory, name, events);
  }
  if (report.overflowed) RefreshEverything();
}

void Revalidator::ApplyToName(NodeId directory, const std::string& name, NameEvents events) {
  if (name == ".") return context_.connection->DropAttributes(directory);
  if (events.relinked) context_.connection->ExpireName(directory, name);
  // This also tells the store the new name of a file that was renamed.
  const Result<Entry> entry = Peek(directory, name);
  if (!entry.ok()) return;
  // A process that has opened the file may write to it through mmap, which raises no event. So
  // treat the file as unwatched from now on.
  bool first_use = false;
  if (S_ISREG(entry->attributes.st_mode)) {
    {
      const MutexLock lock(mutex_);
      if (opened_outside_.size() >= kMostOpenedOutside) opened_outside_.clear();
      opened_outside_.insert(entry->attributes.st_ino);
    }
    first_use = nodes_.NoteOutsideUse(entry->node);
  }
  if (const std::shared_ptr<FileNode> file = nodes_.FindFile(entry->node); file && events.written) {
    file->MarkOutdated();
  }
  if (first_use || events.relinked || events.attributes_changed) Refresh(entry->node);
}

void Revalidator::Refresh(NodeId node) {
  if (const std::shared_ptr<FileNode> file = nodes_.FindFile(node)) Poll(*file);
  context_.connection->DropAttributes(node);
}

void Revalidator::RefreshEverything() {
  context_.connection->Drop(kRootNode, kWholeFile);
  for (const NodeId node : nodes_.AllNodes()) {
    // Expire only the names that have changed, because an old kernel unmounts whatever is on
    // the name.
    const NodeName name = nodes_.NameOf(node);
    const Result<Entry> entry = Peek(name.parent, name.name);
    if (!entry.ok() || entry->node != node) context_.connection->ExpireName(name.parent, name.name);
    if (entry.ok() && entry->node == node && S_ISDIR(entry->attributes.st_mode)) {
      context_.connection->Drop(node, kWholeFile);
    } else {
      Refresh(node);
    }
  }
}

void Revalidator::Poll(FileNode& file) {
  const Result<Attributes> stored = context_.store.GetAttributes(file.node());
  if (stored.ok()) file.Revalidate(*stored, Scrutiny::kThorough);
}

}  // namespace truce
