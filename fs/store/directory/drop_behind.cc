#include "fs/store/directory/drop_behind.h"

#include <unistd.h>

#include <algorithm>
#include <vector>

#include "fs/store/file_io.h"

namespace truce {
namespace {

// How long a job waits for others, so that they can be written out together.
constexpr Duration kGatherTime = std::chrono::milliseconds(20);

}  // namespace

DropBehind::DropBehind(Through through, Bytes max_bytes, size_t max_files)
    : through_(through), max_bytes_(max_bytes), max_files_(max_files), thread_([this] { Run(); }) {}

DropBehind::~DropBehind() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  work_.Signal();
  thread_.join();
}

void DropBehind::Add(HandlePtr file, Bytes cached) {
  const MutexLock lock(mutex_);
  jobs_.push_back({std::move(file), cached, ++added_});
  cached_ = cached_.load() + cached;
  if (jobs_.size() == 1 || Exceeds(2)) work_.Signal();
  while (Exceeds(1)) progress_.Wait(mutex_);
}

Errno DropBehind::Finish(const FileId& file) {
  const MutexLock lock(mutex_);
  const auto last = std::find_if(jobs_.rbegin(), jobs_.rend(),
                                 [&](const Job& job) { return job.file->id == file; });
  if (last != jobs_.rend()) Await(last->number);
  const auto failure = failures_.find(file);
  return failure != failures_.end() ? failure->second : kOk;
}

Errno DropBehind::FinishAll() {
  const MutexLock lock(mutex_);
  Await(added_);
  return failures_.empty() ? kOk : failures_.begin()->second;
}

void DropBehind::Await(uint64_t number) {
  awaited_ = std::max(awaited_, number);
  work_.Signal();
  while (!jobs_.empty() && jobs_.front().number <= number) progress_.Wait(mutex_);
}

bool DropBehind::Exceeds(int divisor) const {
  return cached_.load() > max_bytes_ / divisor || jobs_.size() > max_files_ / divisor;
}

Errno DropBehind::WriteOut(const Handle& file) const {
  // On overlayfs sync_file_range would miss the underlying file's pages, so use it only on ext4
  // and XFS.
  if (through_ == Through::kDisk || file.kind != FilesystemKind::kJournaled) {
    return Errno::Of(fdatasync(file.fd.get()));
  }
  return Errno::Of(sync_file_range(file.fd.get(), 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT));
}

void DropBehind::Run() {
  while (true) {
    std::vector<Job> batch;
    {
      const MutexLock lock(mutex_);
      while (jobs_.empty() && !stopping_) work_.Wait(mutex_);
      if (jobs_.empty()) return;
      const Instant deadline = std::chrono::steady_clock::now() + kGatherTime;
      while (!stopping_ && !Exceeds(2) && awaited_ < jobs_.front().number) {
        if (!work_.WaitUntil(mutex_, deadline)) break;
      }
      batch.assign(jobs_.begin(), jobs_.end());
    }

    for (const Job& job : batch) sync_file_range(job.file->fd.get(), 0, 0, SYNC_FILE_RANGE_WRITE);
    std::vector<std::pair<FileId, Errno>> failures;
    for (const Job& job : batch) {
      if (const Errno out = WriteOut(*job.file); !out.ok())
        failures.emplace_back(job.file->id, out);
      DropCached(*job.file);
    }

    const MutexLock lock(mutex_);
    failures_.insert(failures.begin(), failures.end());
    for (const Job& job : batch) {
      cached_ = cached_.load() - job.cached;
      jobs_.pop_front();
    }
    progress_.SignalAll();
  }
}

}  // namespace truce
