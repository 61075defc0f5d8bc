truce_test(fs
  SOURCES durability_test.cc full_directory_test.cc memory_test.cc model_test.cc
          other_kernel_test.cc outside_changes_test.cc request_loop_test.cc written_ranges_test.cc
  DEPS truce_fs truce_test_posix
  TIMEOUT 120)
target_compile_definitions(fs_test PRIVATE FUSE_USE_VERSION=312)

add_library(other_kernel MODULE other_kernel.cc)
add_dependencies(fs_test other_kernel)
set_source_files_properties(other_kernel_test.cc PROPERTIES
  COMPILE_DEFINITIONS TRUCE_OTHER_KERNEL="$<TARGET_FILE:other_kernel>")
