truce_library(test_posix SOURCES mounted.cc DEPS truce_test_mount)

truce_test(posix
  SOURCES files_test.cc names_test.cc permissions_test.cc preload_test.cc times_test.cc
  DEPS truce_test_posix)
