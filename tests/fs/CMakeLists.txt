truce_test(fs
  SOURCES durability_test.cc memory_test.cc model_test.cc outside_changes_test.cc request_loop_test.cc
  DEPS truce_fs truce_test_posix
  TIMEOUT 120)
target_compile_definitions(fs_test PRIVATE FUSE_USE_VERSION=312)
