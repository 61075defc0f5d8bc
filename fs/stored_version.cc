#include "fs/stored_version.h"

#include <chrono>

namespace truce {
namespace {

// Whether a change from now on could still get the same ctime.
bool IsRecent(timespec ctime, bool shared) {
  constexpr int64_t kCoarsestGrainSeconds = 2;
  constexpr Duration kKernelTick = std::chrono::milliseconds(20);
  const timespec now = FileTimeNow();
  if (ctime.tv_sec < now.tv_sec - kCoarsestGrainSeconds) return false;
  if (ctime.tv_sec > now.tv_sec + kCoarsestGrainSeconds) return false;
  if (shared || ctime.tv_nsec == 0) return true;
  return std::chrono::seconds(now.tv_sec - ctime.tv_sec) + Duration(now.tv_nsec - ctime.tv_nsec) <
         kKernelTick;
}

}  // namespace

StoredVersion::StoredVersion(const Attributes& stored, bool shared)
    : shared_(shared), whole_seconds_(stored.st_ctim.tv_nsec == 0) {
  NoteOwnChange(stored);
  // Distrust recent times only in a shared store. On one machine, a file that has only just changed
  // is nearly always one that we created.
  recent_ = shared && IsRecent(stored.st_ctim, shared);
}

bool StoredVersion::Matches(const Attributes& seen, Scrutiny scrutiny) const {
  if (!ContentMatches(seen) || (recent_ && scrutiny == Scrutiny::kThorough)) return false;
  // A newer ctime reveals a writer that restored mtime, unless a changed link count explains it.
  return seen.st_nlink != links_ || !IsEarlier(times_.ctime, seen.st_ctim);
}

bool StoredVersion::ContentMatches(const Attributes& seen) const {
  return !outdated_ && seen.st_size == size_ && IsSameTime(seen.st_mtim, times_.mtime) &&
         (!shared_ || IsSameTime(seen.st_ctim, times_.ctime));
}

void StoredVersion::NoteOwnChange(const Attributes& stored) {
  size_ = stored.st_size;
  links_ = stored.st_nlink;
  times_ = {stored.st_mtim, stored.st_ctim};
  recent_ = false;
}

void StoredVersion::NoteOwnMetadataChange(const Attributes& stored) {
  if (shared_) return;  // In a shared store, ctime may be the only sign of a remote write.
  links_ = stored.st_nlink;
  times_.ctime = LaterOf(times_.ctime, stored.st_ctim);
}

void StoredVersion::Adopt(const Attributes& stored) {
  NoteOwnChange(stored);
  outdated_ = false;
  recent_ = IsRecent(stored.st_ctim, shared_);
}

}  // namespace truce
