#include "fs/store/volume/index/index_files.h"

#include <rocksdb/file_system.h>

#include "tests/support/support.h"

namespace truce::volume {
namespace {

using rocksdb::IOStatus;

// Fails appends as RocksDB's own files do when a quota is used up.
class QuotaFiles final : public rocksdb::FileSystemWrapper {
 public:
  QuotaFiles() : FileSystemWrapper(Default()) {}
  const char* Name() const override { return "QuotaFiles"; }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* result,
                           rocksdb::IODebugContext* debug) override {
    IOStatus status = target()->NewWritableFile(path, options, result, debug);
    *result = std::make_unique<File>(std::move(*result), exceeded);
    return status;
  }

  bool exceeded = true;

 private:
  struct File final : rocksdb::FSWritableFileOwnerWrapper {
    File(std::unique_ptr<FSWritableFile> inner, const bool& over_quota)
        : FSWritableFileOwnerWrapper(std::move(inner)), refuses(over_quota) {}

    using FSWritableFileOwnerWrapper::Append;
    IOStatus Append(const rocksdb::Slice& bytes, const rocksdb::IOOptions& options,
                    rocksdb::IODebugContext* debug) override {
      if (refuses) return IOStatus::IOError("While appending to file", std::strerror(EDQUOT));
      return target()->Append(bytes, options, debug);
    }

    const bool& refuses;
  };
};

TEST(IndexFiles, TakeAnExhaustedQuotaForAFullDiskThatWillPass) {
  const test::TempDir directory;
  const auto quota = std::make_shared<QuotaFiles>();
  WriteFailure failure;
  LogBacklog backlog;
  const auto files = MakeIndexFiles(quota, nullptr, nullptr, failure, backlog);
  std::unique_ptr<rocksdb::FSWritableFile> log;
  std::unique_ptr<rocksdb::FSWritableFile> table;
  ASSERT_TRUE(files->NewWritableFile(directory / "1.log", {}, &log, nullptr).ok());
  ASSERT_TRUE(files->NewWritableFile(directory / "2.sst", {}, &table, nullptr).ok());

  EXPECT_TRUE(table->Append("rows", {}, nullptr).IsNoSpace());
  EXPECT_TRUE(log->Append("batch", {}, nullptr).ok());
  EXPECT_EQ(backlog.Drain().code(), ENOSPC);
  quota->exceeded = false;
  EXPECT_TRUE(backlog.Drain().ok());
  EXPECT_TRUE(failure.get().ok());
  EXPECT_EQ(ReadWholeFile(directory / "1.log"), "batch");
}

}  // namespace
}  // namespace truce::volume
