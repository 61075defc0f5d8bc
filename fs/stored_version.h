// Which version of a file in the store the cache holds, judged by its size and times.

#pragma once

#include <cstdint>

#include "fs/store/file_time.h"
#include "fs/store/store.h"

namespace truce {

enum class Scrutiny {
  kByTimes,
  kThorough,  // Also distrusts times so recent that a second change may have left them the same.
};

// Not thread-safe.
class StoredVersion {
 public:
  // `shared`: other machines, with other clocks, change the store too.
  StoredVersion(const Attributes& stored, bool shared);

  // False if `seen` shows, or MarkOutdated has said, that somebody else has changed the file.
  bool Matches(const Attributes& seen, Scrutiny scrutiny) const;
  // The same, for attributes that a chmod or rename of our own may be changing.
  bool ContentMatches(const Attributes& seen) const;
  bool outdated() const { return outdated_; }
  // Drops the fraction if the store keeps whole seconds. Otherwise files written later could look
  // older than this one.
  timespec Rounded(timespec time) const { return {time.tv_sec, whole_seconds_ ? 0 : time.tv_nsec}; }

  void MarkOutdated() { outdated_ = true; }
  // We have changed the file's content or times, which left it with these attributes.
  void NoteOwnChange(const Attributes& stored);
  // We have changed nothing but its mode, owner, names or extended attributes.
  void NoteOwnMetadataChange(const Attributes& stored);
  // The cache has dropped what it had, and starts again from this version.
  void Adopt(const Attributes& stored);

 private:
  const bool shared_;
  const bool whole_seconds_;
  bool outdated_ = false;
  bool recent_ = false;
  uint32_t links_ = 0;
  int64_t size_ = 0;
  WriteTimes times_;
};

}  // namespace truce
