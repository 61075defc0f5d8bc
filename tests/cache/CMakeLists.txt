truce_test(cache
  SOURCES cached_file_test.cc lending_test.cc page_pool_test.cc replacement_test.cc rig.cc
          stores_test.cc troubled_mount_test.cc
  DEPS truce_cache truce_test_posix
  TIMEOUT 120)
# The fakes copy every byte that the tests move.
set_source_files_properties(rig.cc PROPERTIES COMPILE_OPTIONS -O1)
