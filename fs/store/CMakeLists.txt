truce_library(store
  SOURCES buffers.cc open_store.cc
          directory/caller.cc directory/directory_data.cc directory/directory_store.cc
          directory/drop_behind.cc directory/file_io.cc directory/handle.cc
          directory/handle_cache.cc directory/node_table.cc directory/tree.cc
          directory/write_mask.cc
  DEPS truce_base absl::flat_hash_map absl::function_ref absl::inlined_vector absl::cleanup
       PkgConfig::xxhash)
