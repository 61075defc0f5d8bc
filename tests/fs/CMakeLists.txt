truce_test(fs
  SOURCES durability_test.cc memory_test.cc model_test.cc
  DEPS truce_test_posix
  TIMEOUT 120)
