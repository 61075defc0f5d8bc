truce_library(store_driver SOURCES store_driver.cc DEPS truce_store truce_test_support)

truce_test(store
  SOURCES data_test.cc directory_test.cc features_test.cc fsck_test.cc full_volume_test.cc
          index_files_test.cc names_test.cc reservation_test.cc volume_test.cc
  DEPS truce_store_driver)
target_compile_definitions(store_test PRIVATE TRUCE_FIXTURE_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
add_dependencies(store_test truce)

truce_test(store_mount
  SOURCES mount_features_test.cc mount_space_test.cc other_filesystems_test.cc
  DEPS truce_store_driver truce_test_posix
  TIMEOUT 180)
target_compile_definitions(store_mount_test PRIVATE TRUCE_SUITE_DIR="${PROJECT_BINARY_DIR}/tests")
add_dependencies(store_mount_test posix_test store_test)
