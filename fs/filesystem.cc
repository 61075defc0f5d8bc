#include "fs/filesystem.h"

#include <algorithm>
#include <bit>

#include "fs/mount_points.h"

namespace truce {
namespace {

using std::chrono_literals::operator""ms;

constexpr Duration kTick = 1000ms;
// Gives the kernel time to send its FORGETs before we ask it to prune more.
constexpr Duration kPrunePause = 4ms;
// What a name takes in the kernel's cached listing, besides its bytes.
constexpr int64_t kListedNameOverhead = 28;

// `share`, clamped between 128 KiB and `most`, and rounded down to a power of two.
Bytes TransferOf(Bytes share, Bytes most) {
  const Bytes size = std::clamp(share, KiB(128), most);
  return Bytes(static_cast<int64_t>(std::bit_floor(static_cast<uint64_t>(size.count()))));
}

Bytes NodeLimitFor(Bytes budget) { return budget / 12; }
Bytes OriginalsLimitFor(Bytes budget) { return budget / 8; }

}  // namespace

Filesystem::Filesystem(FileCache& cache, Store& store, std::shared_ptr<Connection> connection,
                       const MountOptions& options)
    : cached_store_(cache),
      space_(store, cached_store_, [this] { WriteBackAll(); }),
      mapping_context_{store.OthersCanChange() && !options.shared, OpenGate(store)},
      context_{store,  cache, cached_store_,    std::move(connection),
               space_, lost_, mapping_context_, options.shared},
      largest_transfer_(TransferOf(cache.ceiling() / 256, MiB(1))),
      nodes_(context_),
      revalidator_(context_, nodes_),
      access_times_(options.flags),
      mappings_(*context_.connection),
      budget_(cache.budget()) {}

Entry Filesystem::CountLookup(Entry entry, NodeId parent, std::string_view name, uint64_t epoch) {
  const std::shared_ptr<FileNode> file = nodes_.Add(entry, parent, name);
  revalidator_.NoteLookup(entry);
  if (file != nullptr) {
    Present(*file, entry.attributes);
  } else if (S_ISREG(entry.attributes.st_mode) && nodes_.epoch() != epoch) {
    const Result<Attributes> again = GetAttributes(entry.node);
    if (again.ok()) entry.attributes = *again;
  }
  if (nodes_.kernel_memory() > NodeLimitFor(budget_)) WakeUpkeep();
  return entry;
}

void Filesystem::Present(FileNode& file, Attributes& attributes) const {
  file.Revalidate(attributes, Scrutiny::kByTimes);
  file.Present(attributes);
}

Result<Entry> Filesystem::Lookup(NodeId parent, std::string_view name) {
  const uint64_t epoch = nodes_.epoch();
  if (name == "." || name == "..") {
    TRUCE_TRY_ASSIGN(const Entry found,
                     name == "." ? store().FindById(parent) : store().FindParent(parent));
    return CountLookup(found, /*parent=*/0, /*name=*/"", epoch);
  }
  revalidator_.Watch(parent);
  TRUCE_TRY_ASSIGN(const Entry entry, store().Lookup(parent, name));
  return CountLookup(entry, parent, name, epoch);
}

void Filesystem::Forget(NodeId node, uint64_t lookups) {
  revalidator_.BeforeForget(node, lookups);
  nodes_.Forget(node, lookups);
}

Result<Entry> Filesystem::Create(NodeId parent, std::string_view name, const NewNode& what) {
  revalidator_.Watch(parent);
  TRUCE_TRY_ASSIGN(const Entry entry, store().Create(parent, name, what));
  return CountLookup(entry, parent, name, nodes_.epoch());
}

Result<Entry> Filesystem::CreateUnnamed(NodeId parent, const NewNode& what) {
  TRUCE_TRY_ASSIGN(const Entry entry, store().CreateUnnamed(parent, what));
  return CountLookup(entry, parent, /*name=*/"", nodes_.epoch());
}

Result<Entry> Filesystem::Link(NodeId node, NodeId parent, std::string_view name) {
  // Programs publish a finished file by linking it, as they do by renaming it.
  if (const std::shared_ptr<FileNode> file = nodes_.FindFile(node))
    TRUCE_TRY(file->WriteBackWithMappings());
  Result<Entry> entry = Errno(EIO);
  TRUCE_TRY(
      ChangeMetadata(node, [&] { return (entry = store().Link(node, parent, name)).error(); }));
  return CountLookup(*entry, parent, name, nodes_.epoch());
}

Errno Filesystem::Rename(NodeId parent, std::string_view name, NodeId new_parent,
                         std::string_view new_name, RenameMode mode) {
  revalidator_.Watch(new_parent);
  TRUCE_TRY_ASSIGN(const NodeId moved, PrepareRename(parent, name));
  NodeId exchanged = 0;
  if (mode == RenameMode::kExchange) {
    TRUCE_TRY_ASSIGN(exchanged, PrepareRename(new_parent, new_name));
  }
  const auto rename = [&] { return store().Rename(parent, name, new_parent, new_name, mode); };
  TRUCE_TRY(ChangeMetadata(moved, [&] { return ChangeMetadata(exchanged, rename); }));
  nodes_.Rename(moved, new_parent, new_name);
  nodes_.Rename(exchanged, parent, name);
  return kOk;
}

Result<NodeId> Filesystem::PrepareRename(NodeId parent, std::string_view name) {
  TRUCE_TRY_ASSIGN(const Entry entry, store().Lookup(parent, name));
  const std::shared_ptr<FileNode> file = nodes_.FindFile(entry.node);
  store().Forget(entry.node, 1);
  if (file != nullptr) TRUCE_TRY(file->WriteBackWithMappings());
  return entry.node;
}

Errno Filesystem::ChangeMetadata(NodeId node, absl::FunctionRef<Errno()> change) {
  const std::shared_ptr<FileNode> file = nodes_.FindFile(node);
  return file != nullptr ? file->ChangeMetadata(change) : change();
}

Result<bool> Filesystem::OpenDirectory(NodeId directory, int flags) {
  if (shared()) return false;
  TRUCE_TRY_ASSIGN(const Attributes stored, store().GetAttributes(directory));
  if (MovesAccessTime(stored, flags) && store().NoteAccess(directory).ok()) {
    context_.connection->DropAttributes(directory);
  }
  return nodes_.ListingIsCurrent(directory, stored);
}

Errno Filesystem::List(NodeId directory, OpenListing* open, int64_t offset, Listing listing,
                       NameVisitor fits, absl::FunctionRef<void(const ListedName&)> add) {
  revalidator_.Watch(directory);
  const uint64_t epoch = nodes_.epoch();
  int64_t listed = 0;
  const auto visit = [&](const ListedName& found) {
    if (!fits(found)) return false;
    ListedName name = found;
    if (name.entry.node != 0) name.entry = CountLookup(name.entry, directory, name.name, epoch);
    add(name);
    listed += kListedNameOverhead + std::ssize(name.name);
    return true;
  };
  const Errno outcome = open != nullptr ? open->List(offset, listing, visit)
                                        : store().List(directory, offset, listing, visit);
  if (!shared() && !nodes_.CountListing(directory, offset, Bytes(listed))) {
    context_.connection->Drop(directory, kWholeFile);
  }
  // Lookups were counted for the names listed so far, so the kernel must get them even after an
  // error. Its next call will meet the error again.
  return listed > 0 ? kOk : outcome;
}

Result<Attributes> Filesystem::GetAttributes(NodeId node) {
  if (nodes_.OriginOf(node).is_directory) revalidator_.Watch(node);
  const std::shared_ptr<FileNode> known = nodes_.FindFile(node);
  if (known != nullptr) known->SaveAccessTime();
  TRUCE_TRY_ASSIGN(Attributes attributes, store().GetAttributes(node));
  if (const auto file = known != nullptr ? known : nodes_.FindFile(node))
    Present(*file, attributes);
  return attributes;
}

Result<Attributes> Filesystem::SetAttributes(NodeId node, const AttributeChanges& changes) {
  std::shared_ptr<FileNode> file = nodes_.FindFile(node);
  // Create the FileNode now. Otherwise a concurrent first open could create it with the size, time
  // or mode from before this change.
  if (file == nullptr &&
      (changes.size || changes.mtime || (changes.mode && HasSetId(*changes.mode)))) {
    TRUCE_TRY_ASSIGN(const Attributes stored, store().GetAttributes(node));
    if (S_ISREG(stored.st_mode)) file = nodes_.ObtainFile(node, stored);
  }
  if (file == nullptr) {
    TRUCE_TRY_ASSIGN(Attributes attributes, store().SetAttributes(node, changes));
    if ((file = nodes_.FindFile(node)) != nullptr) file->Present(attributes);
    return attributes;
  }
  TRUCE_TRY_ASSIGN(Attributes attributes, file->SetAttributes(changes));
  file->Present(attributes);
  return attributes;
}

Errno Filesystem::SetFlags(NodeId node, uint32_t flags) {
  const std::shared_ptr<FileNode> file = nodes_.FindFile(node);
  const bool protects = (flags & kProtectingFlags) != 0;
  // Write back first, as the store will refuse once the flag is set. The kernel blocks
  // writers meanwhile.
  if (file != nullptr && protects) TRUCE_TRY(file->WriteBackWithMappings());
  TRUCE_TRY(ChangeMetadata(node, [&] { return store().SetFlags(node, flags); }));
  if (file != nullptr) file->SetProtected(protects);
  context_.connection->DropAttributes(node);
  return kOk;
}

Result<struct statvfs> Filesystem::Space(NodeId node) {
  Result<struct statvfs> found = store().Space(node);
  if (found.error() == Errno(ESTALE)) found = store().Space(kRootNode);
  TRUCE_TRY_ASSIGN(struct statvfs space, found);
  const fsblkcnt_t promised = cached_store_.dirty().count() / std::max(space.f_frsize, 1UL);
  space.f_bfree -= std::min(promised, space.f_bfree);
  space.f_bavail -= std::min(promised, space.f_bavail);
  return space;
}

Result<OpenFile*> Filesystem::Open(NodeId node, int flags) {
  const int access_mode = flags & O_ACCMODE;
  const Access writing = (flags & O_APPEND) != 0 ? Access::kAppend : Access::kReadWrite;
  const Access access = access_mode == O_RDONLY ? Access::kRead : writing;
  TRUCE_TRY_ASSIGN(const Attributes stored, store().Open(node, access));
  const std::shared_ptr<FileNode> known = nodes_.FindFile(node);
  const std::shared_ptr<FileNode> file = nodes_.ObtainFile(node, stored);
  if (file == nullptr) {
    store().Close(node);
    return Errno(ESTALE);
  }
  if (known != nullptr) file->Revalidate(stored, Scrutiny::kThorough);
  if (access == Access::kAppend) {
    const Result<uint32_t> chattr = store().GetFlags(node);
    file->SetProtected(chattr.ok() && (*chattr & kProtectingFlags) != 0);
  }
  OpenFile& open = file->Open(access_mode);
  nodes_.MarkBusy(file);
  if (access_mode == O_RDWR) mappings_.AddOpens(1);
  if (access_mode != O_WRONLY) {
    Attributes shown = stored;
    file->Present(shown);
    open.moves_atime = MovesAccessTime(shown, flags);
    // Count the open as a read, because reads from the kernel's cache never reach us.
    if (open.moves_atime && access_mode == O_RDONLY && file->state().resident > Frames(0)) {
      file->NoteAccess(open);
    }
  }
  return &open;
}

void Filesystem::Release(OpenFile& open) {
  if (UpdateAccessTime(open.file) || open.was_read) nodes_.NoteRead(open.file.node());
  if (open.access_mode == O_RDWR) mappings_.AddOpens(-1);
  open.file.Release(open);
}

void Filesystem::LimitOriginals() {
  if (HasTooManyOriginals()) WakeUpkeep();
}

bool Filesystem::HasTooManyOriginals() const {
  return Bytes(mapping_context_.bytes_of_originals) > OriginalsLimitFor(budget_);
}

bool Filesystem::MovesAccessTime(const Attributes& attributes, int open_flags) const {
  return !shared() && (open_flags & O_NOATIME) == 0 && access_times_.IsDue(attributes);
}

bool Filesystem::UpdateAccessTime(FileNode& file) {
  if (!file.SaveAccessTime()) return false;
  context_.connection->DropAttributes(file.node());
  return true;
}

std::pair<int, Errno> Filesystem::WriteBackAll() {
  std::pair<int, Errno> failures;
  for (const std::shared_ptr<FileNode>& file : nodes_.BusyFiles()) {
    const Errno outcome = file->WriteBack();
    if (!outcome.ok() && !file->IsDeleted()) failures = {failures.first + 1, outcome};
  }
  return failures;
}

void Filesystem::FetchMappedWrites() {
  for (const std::shared_ptr<FileNode>& file : nodes_.BusyFiles()) file->FetchMappedWrites();
}

absl::Status Filesystem::Sync() {
  FetchMappedWrites();
  return SyncCachedData();
}

absl::Status Filesystem::SyncCachedData() {
  const auto [failed, error] = WriteBackAll();
  const Errno synced = store().SyncAll();
  if (!store().SyncCanBeRetried(synced)) lost_.NoteSyncOutcome(synced);
  const auto files = [](int count) {
    return fmt::format("{} file{}", count, count == 1 ? "" : "s");
  };
  if (failed > 0) {
    return Error("cannot write {} to the store: {}", files(failed), ErrnoText(error.code()));
  }
  if (!synced.ok()) return Error("cannot sync the store: {}", ErrnoText(synced.code()));
  return lost_.Check();
}

void Filesystem::StartWatchingStore() {
  revalidator_.Start();
  if (!mapping_context_.others_can_write) return;
  mapping_context_.gate.Start([this](NodeId node) {
    if (const auto file = nodes_.FindFile(node)) file->mappings().NoteOutsideOpen();
  });
}

void Filesystem::StartUpkeep() {
  FitReadAhead();
  mappings_.Start();
  upkeep_ = std::jthread([this] { RunUpkeep(); });
  pthread_setname_np(upkeep_.native_handle(), "truce-upkeep");
}

void Filesystem::StopUpkeep() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
    upkeep_wanted_.Signal();
  }
  upkeep_ = {};
  revalidator_.Stop();
  mapping_context_.gate.Stop();
  mappings_.Stop();
}

void Filesystem::RunUpkeep() {
  for (Instant next_tick = SystemClock().Now() + kTick;;) {
    {
      const MutexLock lock(mutex_);
      while (!stopping_ && !over_a_limit_ && upkeep_wanted_.WaitUntil(mutex_, next_tick)) continue;
      if (stopping_) return;
      over_a_limit_ = false;
    }
    if (SystemClock().Now() >= next_tick) {
      Tick();
      next_tick = SystemClock().Now() + kTick;
    }
    if (nodes_.kernel_memory() > NodeLimitFor(budget_)) Prune();
    if (!HasTooManyOriginals()) continue;
    for (const std::shared_ptr<FileNode>& file : nodes_.BusyFiles())
      file->mappings().FreeOriginals();
  }
}

void Filesystem::WakeUpkeep() {
  const MutexLock lock(mutex_);
  if (!std::exchange(over_a_limit_, true)) upkeep_wanted_.Signal();
}

// Scales the kernel's read-ahead to the cache. The kernel also reads that much around each mmap
// fault, which would flush a small cache.
void Filesystem::FitReadAhead() {
  context_.connection->SetReadAhead(TransferOf(context_.cache.room() / 64, largest_transfer_));
}

void Filesystem::Tick() {
  context_.cache.Tidy();
  FitReadAhead();
  budget_ = context_.cache.budget();
  for (const std::shared_ptr<FileNode>& file : nodes_.BusyFiles()) {
    UpdateAccessTime(*file);
    file->mappings().Review();
  }
  lost_.NoteRemovedFiles(nodes_.RetireIdleFiles());
  revalidator_.Tick();
}

void Filesystem::Prune() {
  const InodeTable::IdleNodes idle = nodes_.ChooseIdleNodes(NodeLimitFor(budget_) * 7 / 8);
  if (!idle.nodes.empty()) context_.connection->Prune(idle.nodes);
  if (!idle.names.empty()) {
    // Dropping a name also unmounts whatever is mounted on it.
    const auto mount_points = NamesOfMountPoints(context_.connection->device());
    for (const auto& [parent, name] : idle.names) {
      if (!mount_points.contains(name)) context_.connection->DropName(parent, name);
    }
  }
  std::this_thread::sleep_for(kPrunePause);
}

}  // namespace truce
