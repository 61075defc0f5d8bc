// One store's place in the cache. It has its own flush threads, its own share of the dirty limit
// and its own count of refused data, so a slow, stalled or full store does not hold up the others.

#pragma once

#include "base/units.h"
#include "cache/file/cache_services.h"
#include "cache/file_cache.h"
#include "cache/store/flusher.h"

namespace truce {

// Thread-safe. It outlives its files, and the cache outlives it.
class CachedStore {
 public:
  explicit CachedStore(FileCache& cache) : services_(cache.services()) {
    services_.flushers.Add(flusher_);
  }
  ~CachedStore() { services_.flushers.Remove(flusher_); }

  // Dirty data that has yet to be written to this store.
  Bytes dirty() const { return ToBytes(flusher_.dirty()); }

  // For CachedFile.
  CacheServices& services() { return services_; }
  Flusher& flusher() { return flusher_; }

 private:
  CacheServices& services_;
  Flusher flusher_;
};

}  // namespace truce
