#include "cache/cached_file.h"

namespace truce {

CachedFile::CachedFile(CachedStore& store, BackingFile& backing, FileIdentity identity,
                       int64_t size)
    : residency_(store.services().residency),
      backing_(backing),
      content_(store.services(), backing, std::move(identity), size),
      kernel_copies_(store.services(), content_.blocks()),
      write_back_(store.services(), store.flusher(), content_, backing),
      reader_(store.services(), content_, kernel_copies_, write_back_),
      writer_(store.services(), store.flusher(), content_, kernel_copies_, write_back_) {}

void CachedFile::Discard() {
  write_back_.Discard();
  const Residency::Lock lock(residency_);
  kernel_copies_.AwaitProbes();
}

Errno CachedFile::WriteThrough(int64_t offset, std::span<const iovec> data, Route route) {
  const DataRun run{offset, data};
  return writer_.WriteThrough(RangeOf(offset, data), route, [&] {
    return backing_.Save({&run, 1});
  });
}

CachedFile::State CachedFile::state() const {
  return {.size = content_.size(),
          .resident = content_.blocks().resident,
          .dirty = write_back_.dirty(),
          .error = write_back_.error(),
          .kernel_is_outdated = kernel_copies_.outdated()};
}

}  // namespace truce
