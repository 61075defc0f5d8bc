#include "fs/store/volume/core/maintenance.h"

#include <bit>

namespace truce::volume {
namespace {

constexpr size_t kRecordsPerBatch = 512;
constexpr size_t kGarbageRunsPerBatch = 4096;
// Random overwrites leave many single blocks, and punching a hole costs far more than writing a
// block. So while they go on, garbage waits for its neighbours to become garbage too.
constexpr int64_t kManyGarbageRuns = 256;
constexpr Duration kLongestGarbageDelay = std::chrono::seconds(10);
// Reads and writes of the data file wait while a hole is punched in it.
constexpr int64_t kLargestPunch = 4 * kBlocksPerZone;

void PunchAll(DataFile& data, const std::vector<Run>& sorted) {
  Run hole;
  for (const Run& run : sorted) {
    if (hole.count > 0 && (hole.end() != run.first || hole.count >= kLargestPunch)) {
      data.Punch(std::exchange(hole, {}));
    }
    hole = {run.first - hole.count, hole.count + run.count};
  }
  data.Punch(hole);
}

}  // namespace

Maintenance::Maintenance(Volume& volume)
    : volume_(volume), thread_([this] {
        while (volume_.AwaitPendingWork(kCommitInterval)) RunRound(Urgency::kBackground);
      }) {}

Maintenance::~Maintenance() {
  volume_.StopWaiting();
  thread_.join();
  RunNow();
}

void Maintenance::RunRound(Urgency urgency) {
  const MutexLock lock(running_);
  Volume::PendingWork work = volume_.TakePendingWork();
  const Errno outcome = Perform(work, urgency);
  // On a full disk, try again in the next round.
  if (outcome.code() == ENOSPC && volume_.CheckWritable().ok()) volume_.PutOff(std::move(work));
  volume_.headroom().ReleaseSurplus();
  volume_.headroom().SetIndexSize(volume_.index().SizeOnDisk());
}

Errno Maintenance::Perform(Volume::PendingWork& work, Urgency urgency) {
  const auto now = std::chrono::steady_clock::now;
  if (!garbage_since_ && (work.garbage_runs > 0 || !work.ended.empty())) garbage_since_ = now();
  if (work.unsynced) TRUCE_TRY(volume_.Sync());

  for (Instant synced = now(); !work.ended.empty();) {
    if (const Errno purged = Purge(work.ended.back()); purged.code() == ENOSPC) return purged;
    work.ended.pop_back();
    if (now() > synced + kCommitInterval) {
      TRUCE_TRY(volume_.Sync());
      synced = now();
    }
  }
  if (!garbage_since_) return kOk;
  if (urgency == Urgency::kBackground && work.garbage_runs >= kManyGarbageRuns &&
      now() < *garbage_since_ + kLongestGarbageDelay) {
    volume_.PutOff({});
    return kOk;
  }
  TRUCE_TRY(FreeGarbage());
  garbage_since_.reset();
  return kOk;
}

Errno Maintenance::Admit(Bytes more) {
  TRUCE_TRY(volume_.CheckWritable());
  if (volume_.headroom().Admit(more).ok()) return kOk;
  RunNow();
  return volume_.headroom().Admit(more);
}

Errno Maintenance::Purge(NodeId node) {
  TRUCE_TRY_ASSIGN(const std::string record, volume_.index().Get(Key(Table::kInode, node)));
  TRUCE_TRY_ASSIGN(const Inode inode, DecodeInode(record));
  if (inode.links != 0) return Errno(EIO);
  if (inode.stored > 0 || inode.reserved > 0) TRUCE_TRY(PurgeTable(Table::kChunk, node));
  if ((inode.flags & Inode::kHasXattrs) != 0) TRUCE_TRY(PurgeTable(Table::kXattr, node));

  Transaction transaction(volume_);
  if (S_ISLNK(inode.mode)) transaction.batch().Delete(Key(Table::kTarget, node));
  transaction.Remove(node);
  return transaction.Commit();
}

Errno Maintenance::PurgeTable(Table table, NodeId node) {
  for (std::string from; true;) {
    Transaction transaction(volume_);
    const auto& deleted = transaction.batch().changes;
    TRUCE_TRY(volume_.index().Scan(Key(table, node), from, [&](auto key, auto value) {
      if (table == Table::kChunk) {
        if (const Result<Chunk> chunk = DecodeChunk(value); chunk.ok()) {
          transaction.Discard(*chunk);
          transaction.CountReserved(-std::popcount(chunk->reserved));
        }
      }
      transaction.batch().Delete(std::string(key));
      return deleted.size() < kRecordsPerBatch;
    }));
    const bool last = deleted.size() < kRecordsPerBatch;
    if (!last) from = deleted.back().first;
    TRUCE_TRY(transaction.Commit());
    if (last) return kOk;
  }
}

Errno Maintenance::FreeGarbage() {
  int64_t freed = 0;
  for (int64_t from = 0; true;) {
    std::vector<Run> runs;
    const auto collect = [&](std::string_view key, std::string_view value) {
      const Result<ParsedKey> first = ParseKey(key);
      const Result<uint64_t> count = DecodeNumber(value);
      if (first.ok() && count.ok() && *count > 0 && *count <= kBlocksPerZone) {
        runs.push_back({static_cast<int64_t>(first->id), static_cast<int64_t>(*count)});
      }
      return runs.size() < kGarbageRunsPerBatch;
    };
    TRUCE_TRY(volume_.index().Scan(Key(Table::kGarbage), Key(Table::kGarbage, from), collect));
    if (runs.empty()) break;

    TRUCE_TRY(volume_.Sync());
    ++volume_.epoch();
    PunchAll(volume_.data(), runs);
    Transaction transaction(volume_);
    for (const Run& run : runs) {
      TRUCE_TRY(transaction.Free(run));
      freed += run.count;
    }
    TRUCE_TRY(transaction.Commit());
    if (runs.size() < kGarbageRunsPerBatch) break;
    from = runs.back().end();
  }
  if (freed > 0) volume_.allocator().NoteFreed(freed);
  return kOk;
}

}  // namespace truce::volume
