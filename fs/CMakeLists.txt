add_subdirectory(store)

pkg_check_modules(fuse3 REQUIRED IMPORTED_TARGET fuse3>=3.14)
pkg_check_modules(libmount REQUIRED IMPORTED_TARGET mount)

truce_library(fs
  SOURCES abort_watchdog.cc connection.cc data_operations.cc file_node.cc filesystem.cc
          flag_ioctls.cc inode_table.cc mapping_poller.cc mount.cc mount_points.cc
          newer_operations.cc operations.cc request_loop.cc revalidator.cc space_credit.cc
          stored_file.cc stored_version.cc written_ranges.cc
          watch/directory_watch.cc watch/open_inodes.cc
  DEPS truce_cache truce_store PkgConfig::fuse3 PkgConfig::libmount
       spdlog::spdlog)
target_compile_definitions(truce_fs PRIVATE FUSE_USE_VERSION=312)
