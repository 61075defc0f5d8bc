#include "fs/store/volume/core/volume.h"

#include <unistd.h>

#include <limits>

#include "fs/store/file_time.h"
#include "fs/store/room.h"

namespace truce::volume {

timespec WallTime() { return FileTimeNow(); }

Inode NewInode(mode_t mode, uid_t uid, gid_t gid, NodeId parent) {
  Inode inode{.mode = mode, .uid = uid, .gid = gid, .links = 1};
  inode.atime = inode.mtime = inode.ctime = inode.birth = WallTime();
  if (S_ISDIR(mode)) {
    inode.links = 2;
    inode.parent = parent;
    inode.next_position = kFirstPosition;
  }
  return inode;
}

void PutLink(Batch& batch, NodeId directory, const Link& link) {
  batch.Put(Key(Table::kEntry, directory, link.name), EncodeEntry(link));
  batch.Put(Key(Table::kListing, directory, link.position), EncodeListing(link));
}

void DeleteLink(Batch& batch, NodeId directory, const Link& link) {
  batch.Delete(Key(Table::kEntry, directory, link.name));
  batch.Delete(Key(Table::kListing, directory, link.position));
}

absl::StatusOr<std::unique_ptr<Volume>> Volume::Open(const std::string& path,
                                                     const StoreOptions& options,
                                                     const Storage& storage) {
  const bool read_only = options.read_only;
  TRUCE_ASSIGN_OR_RETURN(
      VolumeDirectory directory,
      VolumeDirectory::Open(
          path, read_only ? VolumeDirectory::Use::kRead : VolumeDirectory::Use::kWriteOrCreate));
  TRUCE_ASSIGN_OR_RETURN(std::unique_ptr<DataFile> data,
                         DataFile::Open(directory.data(), read_only));
  if (storage.wrap_data) data = storage.wrap_data(std::move(data));
  auto headroom = std::make_unique<Headroom>(directory, read_only);

  const std::string advice = fmt::format("run \"truce fsck --repair rocksdb:{}\"", path);
  auto index = Index::Open(directory.index(), {.create = directory.is_new(),
                                               .read_only = read_only,
                                               .memory = options.memory,
                                               .data = data.get(),
                                               .headroom = headroom.get(),
                                               .files = storage.index_files});
  if (absl::IsDataLoss(index.status())) {
    return Error("the volume {} is damaged ({}): {}", path, MessageOf(index.status()), advice);
  }
  if (!index.ok()) return Error("cannot open the volume {}: {}", path, MessageOf(index.status()));

  auto volume = std::make_unique<Volume>(std::move(directory), read_only, std::move(data),
                                         std::move(headroom), *std::move(index));
  if (volume->directory_.is_new()) {
    if (const Errno made = volume->Format(); !made.ok()) {
      return Error("cannot create the volume {}: {}", path, ErrnoText(made.code()));
    }
    TRUCE_RETURN_IF_ERROR(volume->directory_.FinishCreation());
  }
  if (!read_only) {
    volume->headroom_->MakeRoom(Bytes(0));
    TRUCE_RETURN_IF_ERROR(volume->directory_.Upgrade());
  }
  if (const Errno started = volume->Start(options.compression); !started.ok()) {
    return Error("cannot open the volume {}: {}; {}", path, ErrnoText(started.code()),
                 started.code() == ENOSPC ? "free some space, or mount it read-only" : advice);
  }
  return volume;
}

Volume::Volume(VolumeDirectory directory, bool read_only, std::unique_ptr<DataFile> data,
               std::unique_ptr<Headroom> headroom, std::unique_ptr<Index> index)
    : directory_(std::move(directory)),
      read_only_(read_only),
      data_(std::move(data)),
      headroom_(std::move(headroom)),
      index_(std::move(index)),
      inodes_(*index_),
      allocator_(*index_, *data_) {}

Volume::~Volume() {
  if (!started_) return;
  Batch batch;
  batch.Put(Key(Setting::kInUse), EncodeNumber(0));
  if (index_->Apply(batch).ok()) index_->Checkpoint().Ignore();
}

bool Volume::Release(NodeId node, uint64_t references) {
  if (!inodes_.Release(node, references)) return false;
  AddPendingWork([node](PendingWork& work) { work.ended.push_back(node); });
  return true;
}

Errno Volume::Sync() {
  if (read_only_) return kOk;
  // Syncing the index would sync the data file too, but would block transactions while it did.
  if (const Errno synced = data_->Sync(); !synced.ok()) {
    data_sync_failed_ = true;
    return synced;
  }
  return index_->Sync();
}

bool Volume::HasFailedForGood() const { return data_sync_failed_ || !index_->failure().ok(); }

void Volume::PaceFlushes(Bytes written) {
  if (!flush_pace_.DueAfter(written)) return;
  AddPendingWork([](PendingWork& work) { work.unsynced = work.urgent = true; });
  pending_changed_.SignalAll();
}

Volume::PendingWork Volume::TakePendingWork() {
  const MutexLock lock(pending_mutex_);
  return std::exchange(pending_, std::nullopt).value_or(PendingWork());
}

void Volume::PutOff(PendingWork rest) {
  AddPendingWork([&](PendingWork& work) {
    work.unsynced |= rest.unsynced;
    work.garbage_runs += rest.garbage_runs;
    work.ended.insert(work.ended.end(), rest.ended.begin(), rest.ended.end());
  });
}

bool Volume::AwaitPendingWork(Duration delay) {
  const MutexLock lock(pending_mutex_);
  while (!pending_ && !stopping_) pending_changed_.Wait(pending_mutex_);
  const Instant deadline = std::chrono::steady_clock::now() + delay;
  while (!stopping_ && !(pending_ && pending_->urgent)) {
    if (!pending_changed_.WaitUntil(pending_mutex_, deadline)) break;
  }
  return !stopping_;
}

void Volume::StopWaiting() {
  const MutexLock lock(pending_mutex_);
  stopping_ = true;
  pending_changed_.SignalAll();
}

Result<Bytes> Volume::Room() const {
  TRUCE_TRY_ASSIGN(const struct statvfs space, headroom_->Space());
  const std::optional<Bytes> free = FreeSpace(space);
  const int64_t limit = FileSizeLimit();
  if (limit == std::numeric_limits<int64_t>::max())
    return free ? Result<Bytes>(*free) : Errno(EOPNOTSUPP);
  struct stat data_status {};
  TRUCE_TRY(Errno::Of(stat(directory_.data().c_str(), &data_status)));
  const Bytes below_limit(std::max<int64_t>(limit - data_status.st_size, 0));
  return std::min(free.value_or(below_limit), below_limit);
}

Errno Volume::Format() {
  Batch batch;
  batch.Put(Key(Table::kInode, kRootNode),
            EncodeInode(NewInode(S_IFDIR | 0755, geteuid(), getegid(), kRootNode)));
  batch.Put(Key(Setting::kNextInode), EncodeNumber(kRootNode + 1));
  batch.Put(Key(Setting::kInodeCount), EncodeNumber(1));
  TRUCE_TRY(index_->Apply(batch));
  return index_->Checkpoint();
}

Errno Volume::Start(std::optional<Compression> compression) {
  TRUCE_TRY(inodes_.Acquire(kRootNode).error());
  if (read_only_) {
    const Result<uint64_t> count = ReadSetting(Setting::kInodeCount);
    inode_count_ = count.ok() ? *count : 0;
    return kOk;
  }
  TRUCE_TRY_ASSIGN(inode_count_, ReadSetting(Setting::kInodeCount));
  TRUCE_TRY_ASSIGN(next_inode_, ReadSetting(Setting::kNextInode));
  TRUCE_TRY_ASSIGN(reserved_blocks_, ReadSetting(Setting::kReservedBlocks));
  TRUCE_TRY_ASSIGN(const uint64_t last_compression, ReadSetting(Setting::kCompression));
  TRUCE_TRY_ASSIGN(const uint64_t crashed, ReadSetting(Setting::kInUse));
  if (next_inode_ <= kRootNode || last_compression > static_cast<uint64_t>(Compression::kZstd)) {
    return Errno(EIO);
  }
  compression_ = compression.value_or(static_cast<Compression>(last_compression));

  struct stat data_status {};
  TRUCE_TRY(Errno::Of(stat(directory_.data().c_str(), &data_status)));
  TRUCE_TRY(allocator_.Start(Bytes(data_status.st_blocks * 512)));
  if (crashed != 0) TRUCE_TRY(allocator_.PunchFreeBlocks());

  Batch batch;
  batch.Put(Key(Setting::kCompression), EncodeNumber(static_cast<uint64_t>(compression_)));
  batch.Put(Key(Setting::kInUse), EncodeNumber(1));
  TRUCE_TRY(index_->Apply(batch));
  TRUCE_TRY(index_->Sync());
  started_ = true;
  headroom_->SetIndexSize(index_->SizeOnDisk());
  headroom_->Admit(Bytes(0)).Ignore();
  headroom_->RestorePromises(Bytes(static_cast<int64_t>(reserved_blocks_ * kBlockSize)));

  // Purge the orphans of the previous mount, which nobody has open any more. If they cannot be
  // read, they only waste space.
  AddPendingWork([this](PendingWork& work) {
    work.garbage_runs = 1;  // Forces a scan for leftover garbage.
    const auto note = [&](std::string_view key, std::string_view) {
      if (const Result<ParsedKey> orphan = ParseKey(key); orphan.ok()) {
        work.ended.push_back(orphan->id);
      }
      return true;
    };
    index_->Scan(Key(Table::kOrphan), "", note).Ignore();
  });
  return kOk;
}

Result<uint64_t> Volume::ReadSetting(Setting setting) {
  const Result<std::string> record = index_->Get(Key(setting));
  if (record.error().code() == ENOENT) return 0;
  TRUCE_TRY(record.error());
  return DecodeNumber(*record);
}

void Volume::AddPendingWork(absl::FunctionRef<void(PendingWork&)> add) {
  const MutexLock lock(pending_mutex_);
  if (!pending_) {
    pending_ = PendingWork();
    pending_changed_.SignalAll();
  }
  add(*pending_);
}

Transaction::~Transaction() {
  for (const auto& [node, inode] : edited_) volume_.Release(node, 1);
}

Result<Inode*> Transaction::Edit(NodeId node) {
  if (const auto found = edited_.find(node); found != edited_.end()) return &found->second;
  TRUCE_TRY_ASSIGN(const Inode inode, volume_.inodes_.Acquire(node));
  return &(edited_[node] = inode);
}

NodeId Transaction::Add(const Inode& inode) {
  TRUCE_CHECK(!added_);
  added_ = inode;
  return volume_.next_inode_;
}

void Transaction::Remove(NodeId node) {
  batch_.Delete(Key(Table::kInode, node));
  batch_.Delete(Key(Table::kOrphan, node));
  ++removed_;
}

// `which` has a bit for each of the chunk's blocks, in their order.
void Transaction::Discard(const Chunk& chunk, uint32_t which) {
  for (size_t i = 0; i < chunk.blocks.size(); ++i) {
    if ((which >> i & 1) == 0) continue;
    const int64_t address = chunk.blocks[i].address;
    if (garbage_.empty() || garbage_.back().end() != address ||
        garbage_.back().count == kBlocksPerZone) {
      garbage_.push_back({address, 0});
    }
    ++garbage_.back().count;
  }
}

Errno Transaction::Free(Run garbage) {
  batch_.Delete(Key(Table::kGarbage, garbage.first));
  return Mark(garbage, false);
}

Errno Transaction::Mark(Run run, bool taken) {
  for (int64_t address = run.first; address < run.end();) {
    const int64_t number = address / kBlocksPerZone;
    if (!zones_.contains(number)) {
      TRUCE_TRY_ASSIGN(zones_[number], ReadZone(*volume_.index_, number));
    }
    Zone& zone = zones_[number];
    const int64_t end = std::min(run.end(), (number + 1) * kBlocksPerZone);
    for (; address < end; ++address) zone[address % kBlocksPerZone] = taken;
  }
  return kOk;
}

Errno Transaction::Commit() {
  TRUCE_TRY(volume_.CheckWritable());
  for (const auto& [node, inode] : edited_)
    batch_.Put(Key(Table::kInode, node), EncodeInode(inode));
  for (const Run& run : garbage_) {
    batch_.Put(Key(Table::kGarbage, run.first), EncodeNumber(run.count));
  }
  for (const auto& [number, zone] : zones_) {
    if (zone.any()) {
      batch_.Put(Key(Table::kZone, number), EncodeZone(zone));
    } else {
      batch_.Delete(Key(Table::kZone, number));
    }
  }
  const uint64_t count = volume_.inode_count_ + (added_ ? 1 : 0) - removed_;
  if (count != volume_.inode_count_) batch_.Put(Key(Setting::kInodeCount), EncodeNumber(count));
  const uint64_t reserved =
      std::max<int64_t>(static_cast<int64_t>(volume_.reserved_blocks_) + reserved_, 0);
  if (reserved_ != 0) batch_.Put(Key(Setting::kReservedBlocks), EncodeNumber(reserved));
  if (added_) {
    batch_.Put(Key(Table::kInode, volume_.next_inode_), EncodeInode(*added_));
    batch_.Put(Key(Setting::kNextInode), EncodeNumber(volume_.next_inode_ + 1));
    // Add the inode to the table before the index has it, so that nobody loads a second
    // copy meanwhile.
    volume_.inodes_.Set(volume_.next_inode_, *added_, 1);
  }

  if (const Errno applied = volume_.index_->Apply(batch_); !applied.ok()) {
    if (added_) volume_.inodes_.Release(volume_.next_inode_, 1);
    return applied;
  }
  if (added_) ++volume_.next_inode_;
  volume_.inode_count_ = count;
  volume_.reserved_blocks_ = reserved;
  if (reserved_ < 0) volume_.headroom_->EndPromise(Bytes(-reserved_ * kBlockSize));
  for (const auto& [node, inode] : edited_) volume_.inodes_.Set(node, inode, 0);
  volume_.AddPendingWork([this](Volume::PendingWork& work) {
    work.unsynced = true;
    work.garbage_runs += std::ssize(garbage_);
  });
  return kOk;
}

}  // namespace truce::volume
