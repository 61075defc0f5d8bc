#include "fs/watch/directory_watch.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/fanotify.h>
#include <sys/vfs.h>
#include <unistd.h>
#include <xxhash.h>

#include <array>
#include <cstring>
#include <new>
#include <optional>

#include "base/clock.h"

namespace truce {
namespace {

constexpr uint64_t kRelinkEvents = FAN_CREATE | FAN_DELETE | FAN_MOVED_FROM | FAN_MOVED_TO;
// Writes through a mapping raise no event of their own, so treat a writer's close as a write.
constexpr uint64_t kWriteEvents = FAN_MODIFY | FAN_CLOSE_WRITE;
constexpr uint64_t kWatchedEvents =
    kRelinkEvents | kWriteEvents | FAN_ATTRIB | FAN_OPEN | FAN_ONDIR | FAN_EVENT_ON_CHILD;

// Events gather for this long before they are read, and the kernel merges equal ones meanwhile. It
// must be short, since our own events are queued too and the queue holds only 16,384.
constexpr int kGatherMilliseconds = 20;
constexpr Duration kBetweenReports = std::chrono::milliseconds(200);
constexpr size_t kMostNamesInReport = 16384;
constexpr Bytes kMarkSize = KiB(1);
// AT_HANDLE_FID, of Linux 6.5: asks for a handle that only has to identify the file.
constexpr int kIdentifyingHandle = 0x200;

uint64_t WatchKeyOf(const void* filesystem_id, const file_handle& handle) {
  uint64_t seed = 0;
  std::memcpy(&seed, filesystem_id, sizeof seed);
  return XXH3_64bits_withSeed(&handle, sizeof handle + handle.handle_bytes, seed) | 1;
}

std::optional<uint64_t> WatchKeyOf(int directory) {
  struct statfs filesystem {};
  if (fstatfs(directory, &filesystem) != 0) return std::nullopt;
  for (const int flags : {AT_EMPTY_PATH | kIdentifyingHandle, AT_EMPTY_PATH}) {
    alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> space;
    auto* handle = new (space.data()) file_handle{.handle_bytes = MAX_HANDLE_SZ};
    int mount = 0;
    if (name_to_handle_at(directory, "", handle, &mount, flags) == 0) {
      return WatchKeyOf(&filesystem.f_fsid, *handle);
    }
  }
  return std::nullopt;
}

// Counts this process's watches on each directory. An event names only the process that caused
// it. So where two mounts of one daemon watch the same directory, neither may ignore the daemon's
// own events.
class WatchCounts {
 public:
  static WatchCounts& OfProcess() {
    static WatchCounts counts;
    return counts;
  }

  void Add(uint64_t key, int change) {
    const MutexLock lock(mutex_);
    if ((counts_[key] += change) == 0) counts_.erase(key);
  }
  bool IsShared(uint64_t key) const {
    const MutexLock lock(mutex_);
    const auto found = counts_.find(key);
    return found != counts_.end() && found->second > 1;
  }

 private:
  mutable Mutex mutex_;
  absl::flat_hash_map<uint64_t, int> counts_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

DirectoryWatch::DirectoryWatch(Store& store)
    : store_(store),
      group_(fanotify_init(FAN_CLASS_NOTIF | FAN_REPORT_DFID_NAME | FAN_NONBLOCK | FAN_CLOEXEC,
                           O_RDONLY)),
      stop_event_(eventfd(0, EFD_CLOEXEC)) {}

void DirectoryWatch::Start(Listener listener) {
  if (!group_.valid()) return;
  thread_ = std::jthread([this, listener = std::move(listener)] { Run(listener); });
  pthread_setname_np(thread_.native_handle(), "truce-watch");
}

void DirectoryWatch::Stop() {
  eventfd_write(stop_event_.get(), 1);
  thread_ = {};
  const MutexLock lock(mutex_);
  for (const auto& [key, directory] : directories_) WatchCounts::OfProcess().Add(key, -1);
  directories_.clear();
  keys_.clear();
}

void DirectoryWatch::Add(NodeId directory) {
  if (!group_.valid()) return;
  {
    const MutexLock lock(mutex_);
    if (keys_.contains(directory)) return;
  }
  const Errno reached = store_.WithLocalDirectory(directory, [&](int fd) {
    const std::optional<Key> key = WatchKeyOf(fd);
    const MutexLock lock(mutex_);
    if (!keys_.try_emplace(directory, kUnwatchable).second || !key) return;
    if (directories_.contains(*key)) return;
    if (fanotify_mark(group_.get(), FAN_MARK_ADD, kWatchedEvents, fd, ".") != 0) return;
    keys_[directory] = *key;
    directories_[*key] = directory;
    WatchCounts::OfProcess().Add(*key, 1);
  });
  if (reached.ok()) return;
  const MutexLock lock(mutex_);
  keys_.try_emplace(directory, kUnwatchable);
}

void DirectoryWatch::Remove(NodeId directory, absl::FunctionRef<bool()> unused) {
  {
    const MutexLock lock(mutex_);
    if (!keys_.contains(directory)) return;
  }
  const auto remove = [&](int fd) {
    const MutexLock lock(mutex_);
    const auto found = keys_.find(directory);
    if (found == keys_.end() || !unused()) return;
    const Key key = found->second;
    keys_.erase(found);
    if (key == kUnwatchable) return;
    directories_.erase(key);
    WatchCounts::OfProcess().Add(key, -1);
    if (fd >= 0) fanotify_mark(group_.get(), FAN_MARK_REMOVE, kWatchedEvents, fd, ".");
  };
  // A deleted directory has lost its mark. One that was moved away keeps it, and is ignored.
  if (!store_.WithLocalDirectory(directory, remove).ok()) remove(-1);
}

bool DirectoryWatch::Covers(NodeId directory) const {
  const MutexLock lock(mutex_);
  const auto found = keys_.find(directory);
  return found != keys_.end() && found->second != kUnwatchable;
}

Bytes DirectoryWatch::kernel_memory() const {
  const MutexLock lock(mutex_);
  return kMarkSize * std::ssize(directories_);
}

void DirectoryWatch::Run(const Listener& listener) {
  WatchReport report;
  Instant next_report;
  while (true) {
    std::array events{pollfd{stop_event_.get(), POLLIN}, pollfd{group_.get(), POLLIN}};
    if (report.empty()) poll(events.data(), events.size(), -1);
    if (poll(events.data(), 1, kGatherMilliseconds) == 1) return;
    Drain(report);
    if (report.empty() || SystemClock().Now() < next_report) continue;
    listener(std::exchange(report, {}));
    next_report = SystemClock().Now() + kBetweenReports;
  }
}

void DirectoryWatch::Drain(WatchReport& report) {
  const pid_t self = getpid();
  alignas(fanotify_event_metadata) std::array<char, 32768> buffer;
  // A short read has emptied the queue. Reading on would chase a busy writer for ever.
  for (ssize_t size = buffer.size(); size > std::ssize(buffer) / 2 && !report.overflowed;) {
    size = read(group_.get(), buffer.data(), buffer.size());
    const MutexLock lock(mutex_);
    fanotify_event_metadata event{};  // Records are aligned to four bytes only.
    for (ssize_t at = 0; at < size; at += event.event_len) {
      std::memcpy(&event, &buffer[at], sizeof event);
      if ((event.mask & FAN_Q_OVERFLOW) != 0) report.overflowed = true;
      if (event.event_len <= event.metadata_len || event.mask == (FAN_OPEN | FAN_ONDIR)) continue;

      const auto& place =
          *reinterpret_cast<const fanotify_event_info_fid*>(&buffer[at + event.metadata_len]);
      const auto& handle = *reinterpret_cast<const file_handle*>(place.handle);
      const Key key = WatchKeyOf(&place.fsid, handle);
      if (event.pid == self && !WatchCounts::OfProcess().IsShared(key)) continue;
      const auto directory = directories_.find(key);
      if (directory == directories_.end()) continue;
      const char* name = place.hdr.info_type == FAN_EVENT_INFO_TYPE_DFID_NAME
                             ? reinterpret_cast<const char*>(handle.f_handle) + handle.handle_bytes
                             : ".";
      NameEvents& events = report.names[{directory->second, name}];
      events.relinked |= (event.mask & kRelinkEvents) != 0;
      // A write by this process may be our own, which must not empty the file's cache.
      events.written |= (event.mask & kWriteEvents) != 0 && event.pid != self;
      events.attributes_changed |= (event.mask & (FAN_ATTRIB | kWriteEvents)) != 0;
    }
    if (report.names.size() > kMostNamesInReport) report.overflowed = true;
  }
}

}  // namespace truce
