truce_library(cache
  SOURCES cached_file.cc file_cache.cc
          blocks/block.cc
          common/work_queue.cc
          file/file_content.cc file/file_reader.cc file/file_writer.cc file/kernel_copies.cc
          file/partial_pages.cc file/stream.cc file/stream_set.cc file/write_back.cc
          kernel/refetch_log.cc kernel/unmapper.cc
          memory/file_pages.cc memory/page_pool.cc memory/slab.cc memory/strip_pool.cc
          replacement/access_log.cc replacement/gain_estimator.cc replacement/ghosts.cc
          replacement/policy_replacement.cc replacement/queue_replacement.cc
          replacement/residency.cc
          store/dirty_limits.cc store/drain_rate.cc store/flusher.cc store/flusher_group.cc
  DEPS truce_core truce_policy PkgConfig::xxhash)
