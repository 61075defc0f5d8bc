add_subdirectory(store)

truce_library(fs
  SOURCES abort_watchdog.cc connection.cc data_operations.cc file_node.cc filesystem.cc
          flag_ioctls.cc inode_table.cc mapping_poller.cc mapping_tracker.cc mount.cc
          mount_points.cc newer_operations.cc operations.cc original_pages.cc request_loop.cc
          revalidator.cc space_credit.cc stored_file.cc stored_version.cc written_ranges.cc
          watch/directory_watch.cc watch/open_gate.cc watch/open_inodes.cc
  DEPS truce_cache truce_store PkgConfig::fuse3 PkgConfig::mount spdlog::spdlog)
target_compile_definitions(truce_fs PRIVATE FUSE_USE_VERSION=312)
