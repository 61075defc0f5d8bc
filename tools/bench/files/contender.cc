#include "tools/bench/files/contender.h"

#include <sys/stat.h>
#include <unistd.h>

#include <thread>

#include "base/clock.h"
#include "base/unmount.h"
#include "tools/bench/harness/testbed.h"

namespace truce {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration kPeerTimeout = 5min;
// The daemon has given its spare pages back by then.
constexpr Duration kSettlingTime = 2200ms;

dev_t DeviceOf(const fs::path& path) {
  struct stat info = {};
  return stat(path.c_str(), &info) == 0 ? info.st_dev : 0;
}

// Others may be changing the tree.
void ForEachFileBelow(const fs::path& top, const std::function<void(const fs::path&)>& visit) {
  std::error_code error;
  for (fs::recursive_directory_iterator entry(top, error), end; !error && entry != end;
       entry.increment(error)) {
    if (entry->is_regular_file(error)) visit(entry->path());
  }
}

// The number of files, plus their sizes.
uintmax_t WeightOf(const fs::path& top) {
  uintmax_t weight = 0;
  std::error_code error;
  ForEachFileBelow(top, [&](const fs::path& file) { weight += 1 + fs::file_size(file, error); });
  return weight;
}

}  // namespace

std::vector<std::string> Contender::Names() {
  return {"native", "directory", "rocksdb", "bindfs", "mergerfs", "rclone"};
}

absl::StatusOr<Contender> Contender::Start(const Testbed& testbed, std::string name, Bytes memory,
                                           const ContenderOptions& options) {
  fs::path home =
      testbed.scratch().path() / fmt::format("{}{}-{}", options.label, name, memory.count());
  Contender contender(std::move(name), std::move(home), memory);
  contender.allow_other_ = options.allow_other;
  for (const fs::path& path : {contender.store(), contender.path()}) {
    std::error_code error;
    fs::create_directories(path, error);
    if (error) return Error("cannot make {}: {}", path.string(), error.message());
  }
  TRUCE_RETURN_IF_ERROR(contender.Mount());
  return contender;
}

fs::path Contender::path() const { return name_ == "native" ? store() : home_ / "mnt"; }

absl::Status Contender::Chill() {
  if (name_ == "rclone") TRUCE_RETURN_IF_ERROR(AwaitUploads());
  TRUCE_RETURN_IF_ERROR(Unmount());
  TRUCE_RETURN_IF_ERROR(SyncDisk());
  ForEachFileBelow(home_, [](const fs::path& file) {
    posix_fadvise(Fd(open(file.c_str(), O_RDONLY | O_CLOEXEC)).get(), 0, 0, POSIX_FADV_DONTNEED);
  });
  return Mount();
}

absl::Status Contender::Finish() {
  TRUCE_RETURN_IF_ERROR(Unmount());
  std::error_code error;
  fs::remove_all(home_, error);
  if (error) return Error("cannot remove {}: {}", home_.string(), error.message());
  return SyncDisk();
}

absl::Status Contender::Sync() const {
  if (truce_) TRUCE_RETURN_IF_ERROR(SyncDaemon());
  return SyncDisk();
}

absl::StatusOr<Bytes> Contender::Overhead() const {
  std::this_thread::sleep_for(kSettlingTime);
  TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(truce_.value()));
  return counters.overhead;
}

// Each caches all that it can, for as long as Truce does, and is spared xattrs.
Argv Contender::PeerCommand() const {
  if (name_ == "bindfs") {
    return {"bindfs",
            "-f",
            "--no-allow-other",
            "--xattr-none",
            "-o",
            "kernel_cache,big_writes,entry_timeout=3600,attr_timeout=3600,negative_timeout=3600",
            store(),
            path()};
  }
  if (name_ == "mergerfs") {
    return {"mergerfs",
            "-f",
            "-o",
            "cache.files=full,cache.writeback=true,cache.readdir=true,"
            "cache.entry=3600,cache.attr=3600,cache.negative_entry=3600,cache.open=3600,"
            "cache.statfs=3600,xattr=nosys,minfreespace=0",
            store(),
            path()};
  }
  return {"rclone",
          "mount",
          store(),
          path(),
          "--config=/dev/null",
          "--cache-dir",
          home_ / "cache",
          "--vfs-cache-mode=minimal",
          "--dir-cache-time=1h",
          "--attr-timeout=1h"};
}

absl::Status Contender::Mount() {
  if (IsTruce(name_)) {
    Argv options = {"--memory", std::to_string(memory_.count()), "--swap-dir", home_};
    if (allow_other_) options.insert(options.end(), {"-o", "allow_other"});
    std::error_code error;
    TRUCE_ASSIGN_OR_RETURN(truce_,
                           ChildMount::Start(fs::read_symlink("/proc/self/exe", error),
                                             StoreArgument(name_, store()), path(), options));
  } else if (IsPeer(name_)) {
    peer_ = std::make_unique<Subprocess>(PeerCommand());
    const Instant deadline = SystemClock().Now() + kPeerTimeout;
    while (DeviceOf(path()) == DeviceOf(home_)) {
      if (peer_->AwaitExit(5ms) || SystemClock().Now() > deadline) {
        return Error("{} did not start: {}", name_, peer_->Finish(0s).ErrorSummary());
      }
    }
  }
  return absl::OkStatus();
}

absl::Status Contender::Unmount() {
  if (truce_) return std::exchange(truce_, std::nullopt)->Stop();
  if (peer_ == nullptr) return absl::OkStatus();
  TRUCE_RETURN_IF_ERROR(truce::Unmount(path(), Unmounting::kUnlessBusy));
  std::exchange(peer_, nullptr)->Finish(kPeerTimeout);
  return absl::OkStatus();
}

// rclone copies a file from its cache to the store some seconds after the close.
absl::Status Contender::AwaitUploads() const {
  const uintmax_t wanted = WeightOf(path());
  const Instant deadline = SystemClock().Now() + kPeerTimeout;
  while (WeightOf(store()) != wanted) {
    if (SystemClock().Now() > deadline) return Error("{} did not write its files back", name_);
    std::this_thread::sleep_for(200ms);
  }
  return absl::OkStatus();
}

absl::Status Contender::SyncDisk() const {
  const Fd disk(open(home_.parent_path().c_str(), O_RDONLY | O_CLOEXEC));
  return syncfs(disk.get()) == 0 ? absl::OkStatus() : ErrnoError("cannot sync {}", home_.string());
}

}  // namespace truce
