truce_library(cache
  SOURCES block.cc cached_file.cc cached_file_write.cc file_cache.cc flusher.cc ghosts.cc
          page_pool.cc residency.cc excerpt.cc stream.cc unmapper.cc work_queue.cc
  DEPS truce_core absl::function_ref absl::inlined_vector PkgConfig::xxhash)
