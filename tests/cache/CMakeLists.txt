truce_test(cache
  SOURCES cached_file_test.cc page_pool_test.cc replacement_test.cc rig.cc
  DEPS truce_cache truce_test_support)
# The fakes copy every byte that the tests move.
set_source_files_properties(rig.cc PROPERTIES COMPILE_OPTIONS -O1)
