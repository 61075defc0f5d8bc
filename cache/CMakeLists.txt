truce_library(cache
  SOURCES cached_file.cc cached_file_write.cc file_cache.cc
          blocks/block.cc
          common/work_queue.cc
          file/stream.cc
          kernel/refetch_log.cc kernel/unmapper.cc
          memory/file_pages.cc memory/page_pool.cc memory/slab.cc memory/strip_pool.cc
          replacement/access_log.cc replacement/ghosts.cc replacement/policy_replacement.cc
          replacement/residency.cc
          store/flusher.cc
  DEPS truce_core truce_policy PkgConfig::xxhash)
