truce_library(cache
  SOURCES access_log.cc block_policy.cc
          block.cc cached_file.cc cached_file_write.cc excerpt.cc file_cache.cc flusher.cc
          ghosts.cc page_pool.cc refetch_log.cc residency.cc slab.cc stream.cc strip_pool.cc
          unmapper.cc work_queue.cc
  DEPS truce_core truce_policy PkgConfig::xxhash)
