// Short ways for tests to use a Store.

#pragma once

#include <memory>
#include <ostream>
#include <string>
#include <vector>

#include "fs/store/open/open_store.h"
#include "tests/support/support.h"

#define EXPECT_ERRNO(result, expected) \
  EXPECT_EQ(::truce::test::ErrorOf(result), ::truce::Errno(expected))

namespace truce {

void PrintTo(Errno error, std::ostream* out);

namespace test {

inline Errno ErrorOf(Errno error) { return error; }
template <typename T>
Errno ErrorOf(const Result<T>& result) {
  return result.error();
}

// These throw on an error, which ends the test as a failure.
void Must(Errno error);
template <typename T>
T Must(Result<T> result) {
  Must(result.error());
  return *std::move(result);
}

// A node of the user who runs the test.
NewNode Mine(mode_t mode);

class StoreDriver {
 public:
  StoreDriver() = default;
  // Throws if the store cannot be opened.
  explicit StoreDriver(const std::string& location, const StoreOptions& options = {});
  explicit StoreDriver(std::unique_ptr<Store> store) : store_(std::move(store)) {}

  Store& operator*() const { return *store_; }
  Store* operator->() const { return store_.get(); }

  // Both go through aligned buffers, as the cache does.
  Errno Write(NodeId file, int64_t offset, std::string_view data,
              std::optional<WriteTimes> times = std::nullopt) const;
  Result<std::string> Read(NodeId file, int64_t offset, int64_t size) const;

  // The rest throw on an error. Nodes that they return have a reference.
  NodeId Find(std::string_view path) const;
  NodeId MakeFile(NodeId parent, std::string_view name, std::string_view content = {}) const;
  NodeId MakeDirectory(NodeId parent, std::string_view name) const;
  Attributes Stat(NodeId node) const { return Must(store_->GetAttributes(node)); }
  std::string Content(NodeId file) const { return Must(Read(file, 0, Stat(file).st_size + 1)); }
  // Sorted, without "." and "..".
  std::vector<std::string> Names(NodeId directory) const;

 private:
  std::unique_ptr<Store> store_;
};

// What the kernel's cache holds of the files under `directory`.
Bytes CachedUnder(const std::filesystem::path& directory);
// The disk space that they take.
Bytes StoredUnder(const std::filesystem::path& directory);

// Fails the test unless fsck finds no problem.
void ExpectSoundVolume(const std::filesystem::path& path);

// A filesystem of the test's own, mounted for as long as this lives. Needs root.
class ScratchFilesystem {
 public:
  // `type` is "tmpfs", "ramfs", "overlay" (over ext4), or "ext4", "xfs" or "btrfs" for an image on
  // a loop device. XFS needs 300 MiB at least, and btrfs 128 MiB. `mkfs_options` are for ext4.
  ScratchFilesystem(std::string type, Bytes size, std::string_view mkfs_options = "");

  // Whether this machine has the driver and the tools for it.
  static bool IsAvailable(const std::string& type);

  const std::filesystem::path& path() const { return path_; }
  // For ext4: stops it at once, losing all that has not reached the device.
  void CutPower() const;
  void Remount() const;

 private:
  void Mount() const;

  TempDir scratch_;
  std::filesystem::path path_ = scratch_.MakeDir("disk");
  std::string type_;
  Bytes size_;
};

}  // namespace test
}  // namespace truce
