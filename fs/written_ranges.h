// Exactly which bytes of a file were written through the mount, and which of them were appended.
//
// The cache writes back whole pages. If another process has changed the same page in the store, or
// has appended there too, a whole page would overwrite its bytes. This record lets write-back store
// only our own bytes, and put our appends after theirs.

#pragma once

#include <absl/container/btree_map.h>

#include <cstdint>
#include <span>
#include <vector>

#include "cache/common/byte_range.h"

namespace truce {

// Not thread-safe. It may include bytes that are already saved, but never omits an unsaved one.
class WrittenRanges {
 public:
  struct Pieces {
    std::vector<ByteRange> in_place;
    ByteRange appended;  // Goes to the end of the store's file, after the others.
  };

  explicit WrittenRanges(int64_t stored_size) : stored_size_(stored_size) {}

  // Call these before the data can be saved.
  void AddWrite(ByteRange range);
  void AddAppend(ByteRange range);

  // The written parts of `range`, which is about to be saved.
  Pieces PiecesOf(ByteRange range);
  // Everything of that range before `end` has reached the store.
  void NoteSaved(int64_t end);
  // A save has failed, and left the store's file with this size. The appends before it must not be
  // appended again.
  void NotePartlySaved(int64_t stored_size);
  // The cache has nothing dirty, and has taken this size from the store.
  void NoteReloadedSize(int64_t stored_size) {
    if (appended_.empty()) stored_size_ = stored_size;
  }
  // The file was truncated or extended in the store, and the cache knows.
  void NoteResized(int64_t stored_size);
  // Call it only while nothing is dirty and no write is under way.
  void Clear();
  // Forgets all but the appends and the bytes of `kept`. Call it only while nothing is dirty.
  void KeepOnly(std::span<const ByteRange> kept);

  size_t count() const { return ranges_.size() + (appended_.empty() ? 0 : 1); }
  // Appends before this offset have reached the store.
  int64_t appended_up_to() const { return appended_.begin; }

 private:
  void Insert(ByteRange range);
  // Turns the unsaved appends into ordinary writes, at the offsets that they have in the cache.
  void FixAppendsInPlace();

  absl::btree_map<int64_t, int64_t> ranges_;  // From begin to end. No two touch.
  ByteRange appended_;                        // Not saved yet, and beyond all of `ranges_`.
  int64_t stored_size_;                       // The size if no other process had changed the file.
};

}  // namespace truce
