#include "fs/store/volume/index/index_files.h"

#include <rocksdb/file_system.h>
#include <spdlog/spdlog.h>

namespace truce::volume {
namespace {

using rocksdb::DataVerificationInfo;
using rocksdb::FileOptions;
using rocksdb::FSRandomAccessFile;
using rocksdb::FSWritableFile;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

// Dropping a log's last page makes the next append read it back, so it is not done every time.
constexpr size_t kMostCached = KiB(64).count();

// RocksDB takes an exhausted quota for a failed disk, and tells it only by the text of the error.
IOStatus WithQuotaAsNoSpace(IOStatus status) {
  if (status.ok() || !status.ToString().ends_with(ErrnoText(EDQUOT))) return status;
  IOStatus no_space = IOStatus::NoSpace(status.ToString());
  no_space.SetRetryable(true);  // As RocksDB marks ENOSPC.
  return no_space;
}

// A file being written, which the log after it may have to sync.
class SharedFile {
 public:
  explicit SharedFile(std::unique_ptr<FSWritableFile> file) : file_(std::move(file)) {}

  FSWritableFile& file() { return *file_; }
  void NoteAppend(size_t size) { unsynced_ += size; }

  IOStatus Sync() {
    const MutexLock lock(mutex_);
    if (closed_ || !failure_.ok()) return failure_;
    const size_t size = unsynced_.exchange(0);
    if (size == 0 && synced_once_ && !file_->use_direct_io()) return IOStatus::OK();
    synced_once_ = true;
    failure_ = file_->Sync({}, nullptr);
    if ((cached_ += size) >= kMostCached) Drop();
    return failure_;
  }

  IOStatus Close() {
    const IOStatus synced = unsynced_ > 0 ? Sync() : IOStatus::OK();
    const MutexLock lock(mutex_);
    if (std::exchange(closed_, true)) return synced;
    Drop();
    const IOStatus closed = file_->Close({}, nullptr);
    return synced.ok() ? closed : synced;
  }

 private:
  void Drop() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    file_->InvalidateCache(0, 0).PermitUncheckedError();
    cached_ = 0;
  }

  const std::unique_ptr<FSWritableFile> file_;
  std::atomic<size_t> unsynced_ = 0;
  Mutex mutex_;
  size_t cached_ ABSL_GUARDED_BY(mutex_) = 0;
  bool synced_once_ ABSL_GUARDED_BY(mutex_) = false;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
  IOStatus failure_ ABSL_GUARDED_BY(mutex_);
};

// What has to be done before each write to a file. Either may be null.
struct Preparation {
  IOStatus Run(size_t size) const {
    if (headroom != nullptr) headroom->MakeRoom(Bytes(static_cast<int64_t>(size)));
    const Errno synced = data != nullptr ? data->Sync() : kOk;
    if (synced.ok()) return IOStatus::OK();
    const std::string why = "cannot sync the data file: " + ErrnoText(synced.code());
    return IOStatus::IOError(why);  // Not NoSpace, which RocksDB would retry.
  }

  Headroom* headroom = nullptr;
  DataFile* data = nullptr;
};

// A table, a manifest, or another file that is not a log.
class OrderedFile final : public rocksdb::FSWritableFileWrapper {
 public:
  OrderedFile(std::shared_ptr<SharedFile> file, Preparation preparation)
      : FSWritableFileWrapper(&file->file()), file_(std::move(file)), preparation_(preparation) {}
  ~OrderedFile() override { Close({}, nullptr).PermitUncheckedError(); }

  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  IODebugContext* debug) override {
    if (IOStatus ready = preparation_.Run(bytes.size()); !ready.ok()) return ready;
    IOStatus status = WithQuotaAsNoSpace(target()->Append(bytes, options, debug));
    file_->NoteAppend(bytes.size());
    return status;
  }
  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  const DataVerificationInfo&, IODebugContext* debug) override {
    return Append(bytes, options, debug);
  }
  IOStatus PositionedAppend(const rocksdb::Slice& bytes, uint64_t offset, const IOOptions& options,
                            IODebugContext* debug) override {
    if (IOStatus ready = preparation_.Run(bytes.size()); !ready.ok()) return ready;
    return WithQuotaAsNoSpace(target()->PositionedAppend(bytes, offset, options, debug));
  }
  IOStatus PositionedAppend(const rocksdb::Slice& bytes, uint64_t offset, const IOOptions& options,
                            const DataVerificationInfo&, IODebugContext* debug) override {
    return PositionedAppend(bytes, offset, options, debug);
  }
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return file_->Sync(); }
  IOStatus Fsync(const IOOptions&, IODebugContext*) override { return file_->Sync(); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return file_->Close(); }

 private:
  const std::shared_ptr<SharedFile> file_;
  const Preparation preparation_;
};

// The state needed to append to a log. The backlog's lock guards it, and the backlog may keep it
// after RocksDB has closed the log.
struct LogTail {
  // As LogBacklog::Appender.
  size_t Append(std::string_view bytes, bool late) {
    if (!failure.get().ok()) return bytes.size();
    IOStatus status = preparation.Run(bytes.size());
    if (status.ok() && previous != nullptr) status = std::exchange(previous, nullptr)->Sync();
    if (status.ok()) {
      status = WithQuotaAsNoSpace(file->file().Append({bytes.data(), bytes.size()}, {}, nullptr));
      file->NoteAppend(bytes.size());
      if (uint64_t now = 0; status.IsNoSpace() && files.GetFileSize(path, {}, &now, nullptr).ok()) {
        return now - std::exchange(size, now);
      }
      // RocksDB deletes a log once its records are in a table. The rest is then not needed.
      if (status.IsNoSpace() && files.FileExists(path, {}, nullptr).IsNotFound()) {
        return bytes.size();
      }
    }
    size += bytes.size();
    // Sync bytes from the backlog now: RocksDB was told that they were synced, and may not
    // ask again.
    if (status.ok() && late) status = file->Sync();
    failure.Note(status).Ignore();
    return bytes.size();
  }

  rocksdb::FileSystem& files;
  WriteFailure& failure;
  std::string path;
  Preparation preparation;
  std::shared_ptr<SharedFile> file;
  std::shared_ptr<SharedFile> previous;  // The log before, until it has been synced.
  uint64_t size = 0;
};

// A log file that never reports an error to RocksDB. See MakeIndexFiles.
class LogFile final : public rocksdb::FSWritableFileWrapper {
 public:
  LogFile(std::shared_ptr<LogTail> tail, LogBacklog& backlog)
      : FSWritableFileWrapper(&tail->file->file()), tail_(std::move(tail)), backlog_(backlog) {}
  ~LogFile() override { Close({}, nullptr).PermitUncheckedError(); }

  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions&, IODebugContext*) override {
    backlog_.Append(
        [tail = tail_](std::string_view rest, bool late) { return tail->Append(rest, late); },
        bytes.ToStringView());
    return IOStatus::OK();
  }
  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  const DataVerificationInfo&, IODebugContext* debug) override {
    return Append(bytes, options, debug);
  }
  // Does nothing. After the real PrepareWrite, Close would truncate the file to a size that leaves
  // out any partial append.
  void PrepareWrite(size_t, size_t, const IOOptions&, IODebugContext*) override {}
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return Hide(tail_->file->Sync()); }
  IOStatus Fsync(const IOOptions&, IODebugContext*) override { return Hide(tail_->file->Sync()); }
  IOStatus Close(const IOOptions&, IODebugContext*) override {
    return backlog_.Drain().ok() ? Hide(tail_->file->Close()) : IOStatus::OK();
  }

 private:
  IOStatus Hide(const IOStatus& status) const {
    tail_->failure.Note(status).Ignore();
    return IOStatus::OK();
  }

  const std::shared_ptr<LogTail> tail_;
  LogBacklog& backlog_;
};

// For filesystems with no direct I/O.
class UncachedFile final : public rocksdb::FSRandomAccessFileOwnerWrapper {
 public:
  using FSRandomAccessFileOwnerWrapper::FSRandomAccessFileOwnerWrapper;

  IOStatus Read(uint64_t offset, size_t size, const IOOptions& options, rocksdb::Slice* result,
                char* scratch, IODebugContext* debug) const override {
    IOStatus status = target()->Read(offset, size, options, result, scratch, debug);
    target()->InvalidateCache(0, 0).PermitUncheckedError();
    return status;
  }
  IOStatus Prefetch(uint64_t, size_t, const IOOptions&, IODebugContext*) override {
    return IOStatus::NotSupported();
  }
};

class IndexFiles final : public rocksdb::FileSystemWrapper {
 public:
  IndexFiles(const std::shared_ptr<FileSystem>& base, DataFile* data, Headroom* headroom,
             WriteFailure& failure, LogBacklog& backlog)
      : FileSystemWrapper(base),
        data_(data),
        headroom_(headroom),
        failure_(failure),
        backlog_(backlog) {}

  const char* Name() const override { return "TruceIndexFiles"; }

  IOStatus NewWritableFile(const std::string& path, const FileOptions& options,
                           std::unique_ptr<FSWritableFile>* result,
                           IODebugContext* debug) override {
    if (headroom_ != nullptr) headroom_->MakeRoom(Bytes(0));
    IOStatus status = WithQuotaAsNoSpace(target()->NewWritableFile(path, options, result, debug));
    if (!status.ok()) return status;
    auto file = std::make_shared<SharedFile>(std::move(*result));
    const Preparation preparation{headroom_, path.ends_with(".sst") ? nullptr : data_};
    if (!path.ends_with(".log")) {
      *result = std::make_unique<OrderedFile>(std::move(file), preparation);
      return status;
    }
    const MutexLock lock(mutex_);
    LogTail tail{*target(), failure_, path, preparation, file, std::exchange(newest_log_, file)};
    *result = std::make_unique<LogFile>(std::make_shared<LogTail>(std::move(tail)), backlog_);
    return status;
  }

  IOStatus NewRandomAccessFile(const std::string& path, const FileOptions& options,
                               std::unique_ptr<FSRandomAccessFile>* result,
                               IODebugContext* debug) override {
    IOStatus status = target()->NewRandomAccessFile(path, options, result, debug);
    if (status.ok() && !options.use_direct_reads) {
      *result = std::make_unique<UncachedFile>(std::move(*result));
    }
    return status;
  }

 private:
  DataFile* const data_;
  Headroom* const headroom_;
  WriteFailure& failure_;
  LogBacklog& backlog_;
  Mutex mutex_;
  std::shared_ptr<SharedFile> newest_log_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

Errno WriteFailure::Note(const rocksdb::Status& status) {
  Errno none;
  if (!status.ok() &&
      first_.compare_exchange_strong(none, Errno(status.IsNoSpace() ? ENOSPC : EIO))) {
    spdlog::error("the volume takes no more changes until it is mounted again: {}",
                  status.ToString());
  }
  return first_;
}

std::shared_ptr<rocksdb::FileSystem> MakeIndexFiles(std::shared_ptr<rocksdb::FileSystem> base,
                                                    DataFile* data, Headroom* headroom,
                                                    WriteFailure& failure, LogBacklog& backlog) {
  if (base == nullptr) base = rocksdb::FileSystem::Default();
  return std::make_shared<IndexFiles>(base, data, headroom, failure, backlog);
}

}  // namespace truce::volume
