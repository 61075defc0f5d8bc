// The cache with its real threads and real pageout, between a store and a kernel held in memory.

#pragma once

#include <atomic>
#include <map>
#include <string>
#include <thread>

#include "cache/cached_file.h"
#include "tests/support/support.h"
#include "vmarb/core/pageout.h"

namespace truce::test {

// Holds up whoever passes while it is closed.
class Gate {
 public:
  void Close();
  void Open();
  void Pass();
  int waiting() const { return waiting_; }

 private:
  Mutex mutex_;
  CondVar opened_;
  bool closed_ = false;
  std::atomic<int> waiting_ = 0;
};

class FakeStoredFile final : public BackingFile {
 public:
  explicit FakeStoredFile(std::string content) : content_(std::move(content)) {}

  Result<int64_t> Load(int64_t offset, std::span<const iovec> buffers) override;
  Errno Save(std::span<const DataRun> runs) override;
  Result<int64_t> StoredSize() override { return std::ssize(content()); }

  std::string content() const;
  void Resize(int64_t size);
  void Zero(ByteRange range);

  Gate load_gate;
  Gate save_gate;
  std::atomic<int> save_error = 0;
  std::atomic<int64_t> damaged_offset = -1;
  std::atomic<int64_t> loads = 0;
  std::atomic<int64_t> loaded_bytes = 0;

 private:
  mutable Mutex mutex_;
  std::string content_;
};

// Keeps the pages that it is given, and locks them as the kernel does: Drop waits for requests.
class FakeKernel final : public KernelCache {
 public:
  void Drop(uint64_t file, ByteRange range) override;
  void Fill(uint64_t file, std::span<const iovec> content) override;
  bool Lacks(uint64_t file, int64_t offset) override;
  void WriteBackMappings() override {}
  Frames size();

  Gate drop_gate;
  Gate fill_gate;

 private:
  friend class RigFile;
  using PageId = std::pair<uint64_t, int64_t>;

  // Around a request, during which no page of `range` can be dropped.
  void LockPages(uint64_t file, ByteRange range);
  void UnlockPages(uint64_t file);

  Mutex mutex_;
  CondVar unlocked_;
  std::map<PageId, std::string> pages_;
  std::map<uint64_t, ByteRange> locked_;
  // The pages that a mapping has changed, each with the way to write it back.
  std::map<PageId, std::function<void(const std::string&)>> changed_;
};

// A program that has not run since it was made.
class IdleProgram final : public Pool {
 public:
  IdleProgram(FrameBroker& broker, Instant born) : broker_(broker), born_(born) {}

  void Grow(Bytes size) { broker_.Charge(PoolKind::kVm, ToFrames(size)); }
  Bytes resident() const { return ToBytes(broker_.Snapshot().account(PoolKind::kVm).resident); }

  std::optional<Instant> OldestAccess() override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override {}

 private:
  FrameBroker& broker_;
  const Instant born_;
};

// One mount: a store's place in the cache, and the kernel's cache of it.
struct RigMount {
  explicit RigMount(FileCache& cache) : store(cache) {}

  CachedStore store;
  std::shared_ptr<FakeKernel> kernel = std::make_shared<FakeKernel>();
};

struct Rig {
  explicit Rig(Bytes budget, Duration penalty = kDefaultPenalty);
  ~Rig();

  FakeClock clock;
  FrameBroker broker;
  FileCache cache{broker, clock};
  IdleProgram program{broker, clock.Now()};
  RigMount mount{cache};
  const std::shared_ptr<FakeKernel> kernel = mount.kernel;
  std::atomic<uint64_t> last_id = 0;
  Pageout pageout{broker, cache, program};
  std::jthread pageout_thread{[this] { pageout.Run(); }};
};

// An open file, as one thread of a program uses it through the kernel.
class RigFile {
 public:
  RigFile(Rig& rig, RigMount& mount, std::string content);
  RigFile(Rig& rig, std::string content) : RigFile(rig, rig.mount, std::move(content)) {}
  RigFile(Rig& rig, Bytes size) : RigFile(rig, std::string(size.count(), 'x')) {}
  ~RigFile();

  Result<std::string> Read(ByteRange range, Route route = Route::kPageCache);
  Errno Write(int64_t offset, std::string_view data, Route route = Route::kPageCache);
  // As a store to every page of `range` in a shared mapping. The error is that of a page fault.
  Errno Store(ByteRange range, char value);
  void Truncate(int64_t size);
  void Punch(ByteRange range);
  // The kernel drops its pages without telling the cache.
  void DropKernelCopy(ByteRange range = kWholeFile) { kernel_.Drop(id_, range); }
  // Closes the file, and opens it again.
  void Reopen();
  // Opens the file, reads all of it and closes it. Returns how much came from the store.
  Bytes Scan();

  FakeStoredFile stored;
  Cursor cursor;
  // Runs when the kernel has copied a write into its pages, and has not sent it yet.
  std::function<void()> before_write;

 private:
  // Asks for the pages from `first` that the kernel lacks, up to `end`.
  Errno Fetch(int64_t first, int64_t end);

  Rig& rig_;
  FakeKernel& kernel_;
  const uint64_t id_ = ++rig_.last_id;

 public:
  CachedFile cached;
};

}  // namespace truce::test
