truce_library(store
  SOURCES buffers.cc export_handle.cc file_io.cc file_time.cc handle.cc options.cc room.cc
          directory/caller.cc directory/directory_data.cc directory/directory_listing.cc
          directory/directory_space.cc directory/directory_store.cc directory/directory_times.cc
          directory/drop_behind.cc directory/handle_cache.cc directory/name_reader.cc
          directory/node_ids.cc directory/node_table.cc directory/outside_changes.cc
          directory/shown_ctimes.cc directory/tree.cc directory/write_mask.cc
          open/open_store.cc
          volume/volume_attributes.cc volume/volume_store.cc
          volume/check/audit.cc volume/check/block_audit.cc volume/check/fsck.cc
          volume/check/inode_audit.cc volume/check/name_audit.cc
          volume/core/allocator.cc volume/core/inode_table.cc volume/core/maintenance.cc
          volume/core/volume.cc
          volume/data/chunk_reader.cc volume/data/chunk_writer.cc volume/data/file_data.cc
          volume/disk/data_file.cc volume/disk/headroom.cc volume/disk/volume_directory.cc
          volume/format/acl.cc volume/format/codec.cc volume/format/format.cc
          volume/index/index.cc volume/index/index_files.cc volume/index/log_backlog.cc
          volume/index/watermark.cc
  DEPS truce_base spdlog::spdlog PkgConfig::lz4 PkgConfig::rocksdb PkgConfig::xxhash
       PkgConfig::zstd)
