pkg_check_modules(rocksdb REQUIRED IMPORTED_TARGET GLOBAL rocksdb)
pkg_check_modules(codecs REQUIRED IMPORTED_TARGET GLOBAL liblz4 libzstd)

truce_library(store
  SOURCES buffers.cc file_io.cc handle.cc open_store.cc
          directory/caller.cc directory/directory_data.cc directory/directory_store.cc
          directory/drop_behind.cc directory/handle_cache.cc directory/node_table.cc
          directory/tree.cc directory/write_mask.cc
          volume/acl.cc volume/allocator.cc volume/audit.cc volume/block_audit.cc volume/census.cc
          volume/chunk_reader.cc volume/chunk_writer.cc volume/codec.cc volume/data_file.cc
          volume/file_data.cc volume/format.cc volume/fsck.cc volume/headroom.cc volume/home.cc
          volume/index.cc volume/index_files.cc volume/inode_table.cc volume/janitor.cc
          volume/name_audit.cc volume/volume.cc volume/volume_attributes.cc volume/volume_store.cc
          volume/watermark.cc
  DEPS truce_base spdlog::spdlog PkgConfig::codecs PkgConfig::rocksdb PkgConfig::xxhash)
