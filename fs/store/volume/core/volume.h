// An open volume: its files, and the transactions that change it.
//
// Rules:
//  1. Transactions run one at a time, and each is one atomic batch. Readers take no lock.
//  2. A block is written once, before the transaction that points to it. A change to a file goes
//     to new blocks, and the old ones become garbage.
//  3. Garbage is freed only when the transaction that made it is durable.
//  4. The order of locks is: a file's data, the maintenance, the transaction, the allocator.

#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <memory>

#include "fs/store/flush_pace.h"
#include "fs/store/volume/core/allocator.h"
#include "fs/store/volume/core/inode_table.h"
#include "fs/store/volume/disk/headroom.h"
#include "fs/store/volume/disk/volume_directory.h"

namespace truce::volume {

// Where a test puts failing storage under a volume.
struct Storage {
  std::shared_ptr<rocksdb::FileSystem> index_files;
  std::function<std::unique_ptr<DataFile>(std::unique_ptr<DataFile>)> wrap_data;
};

timespec WallTime();
// The inode of a new file of any type. `parent` is used only for a directory.
Inode NewInode(mode_t mode, uid_t uid, gid_t gid, NodeId parent);
void PutLink(Batch& batch, NodeId directory, const Link& link);
void DeleteLink(Batch& batch, NodeId directory, const Link& link);

// Thread-safe.
class Volume {
 public:
  // What Maintenance has to do.
  struct PendingWork {
    bool unsynced = false;
    int64_t garbage_runs = 0;  // How many runs of blocks have become garbage.
    bool urgent = false;
    std::vector<NodeId> ended;  // Inodes with no name and no reference.
  };

  // `options.memory` is for the index alone.
  static absl::StatusOr<std::unique_ptr<Volume>> Open(const std::string& path,
                                                      const StoreOptions& options,
                                                      const Storage& storage);
  Volume(VolumeDirectory directory, bool read_only, std::unique_ptr<DataFile> data,
         std::unique_ptr<Headroom> headroom, std::unique_ptr<Index> index);
  ~Volume();

  // True if the inode has neither names nor references any more.
  bool Release(NodeId node, uint64_t references);
  // Makes every transaction so far durable.
  Errno Sync();
  // False if a Sync can have failed only because the log had to wait for room.
  bool HasFailedForGood() const;
  // As Store::RoomFor, which is the same for all files.
  Result<Bytes> Room() const;

  // Counts a write to the data file, and now and then calls for a sync at once.
  void PaceFlushes(Bytes written);

  PendingWork TakePendingWork();
  // Requeues work that has to wait. AwaitPendingWork then returns once more, even if `rest`
  // is empty.
  void PutOff(PendingWork rest);
  // Waits until there has been work for `delay`, or urgent work. False once StopWaiting has
  // been called.
  bool AwaitPendingWork(Duration delay);
  void StopWaiting();

  Errno CheckWritable() const { return read_only_ ? Errno(EROFS) : index_->failure(); }
  Compression compression() const { return compression_; }
  uint64_t inode_count() const { return inode_count_; }
  // Goes up before any block is freed. A reader that sees it change may have read a freed block.
  std::atomic<uint64_t>& epoch() { return epoch_; }

  Index& index() { return *index_; }
  DataFile& data() { return *data_; }
  Headroom& headroom() { return *headroom_; }
  InodeTable& inodes() { return inodes_; }
  Allocator& allocator() { return allocator_; }

 private:
  friend class Transaction;

  Errno Format();
  Errno Start(std::optional<Compression> compression);
  Result<uint64_t> ReadSetting(Setting setting);
  void AddPendingWork(absl::FunctionRef<void(PendingWork&)> add);

  VolumeDirectory directory_;
  std::atomic<bool> data_sync_failed_ = false;
  const bool read_only_;
  const std::unique_ptr<DataFile> data_;
  const std::unique_ptr<Headroom> headroom_;
  const std::unique_ptr<Index> index_;
  InodeTable inodes_;
  Allocator allocator_;
  FlushPace flush_pace_;
  Compression compression_ = Compression::kNone;
  bool started_ = false;
  std::atomic<uint64_t> epoch_ = 0;

  Mutex transaction_;
  NodeId next_inode_ = 0;  // Changes under `transaction_`, as do the counts.
  uint64_t reserved_blocks_ = 0;
  std::atomic<uint64_t> inode_count_ = 0;

  Mutex pending_mutex_;
  CondVar pending_changed_;
  std::optional<PendingWork> pending_ ABSL_GUARDED_BY(pending_mutex_);
  bool stopping_ ABSL_GUARDED_BY(pending_mutex_) = false;
};

// Changes nothing until Commit, and nothing if that fails. Its reads do not see its own writes.
class Transaction {
 public:
  explicit Transaction(Volume& volume) : volume_(volume), lock_(volume.transaction_) {}
  ~Transaction();

  timespec now() const { return now_; }
  Batch& batch() { return batch_; }

  // The inode, to be changed in place. The same one each time.
  Result<Inode*> Edit(NodeId node);
  // After Commit, the new inode has one reference.
  NodeId Add(const Inode& inode);
  // Deletes an inode that has no names, no references and no other records left.
  void Remove(NodeId node);

  // The states of a block, in order: taken for a chunk, garbage, free.
  Errno Take(Run run) { return Mark(run, true); }
  void Discard(const Chunk& chunk, uint32_t which = ~0U);
  Errno Free(Run garbage);
  // Changes the volume's count of reserved blocks. Before a rise, call Headroom::Promise.
  void CountReserved(int64_t change) { reserved_ += change; }

  Errno Commit();

 private:
  Errno Mark(Run run, bool taken);

  Volume& volume_;
  const MutexLock lock_;
  const timespec now_ = WallTime();
  Batch batch_;
  std::map<NodeId, Inode> edited_;
  std::optional<Inode> added_;
  int removed_ = 0;
  int64_t reserved_ = 0;
  std::map<int64_t, Zone> zones_;
  std::vector<Run> garbage_;
};

}  // namespace truce::volume
