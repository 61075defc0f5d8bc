truce_test(library
  SOURCES examples_test.cc in_job.cc objects_test.cc pagers_test.cc policies_test.cc
  DEPS truce_lib truce_test_managed
  TIMEOUT 120)
add_dependencies(library_test collector table-scan)
# It makes and checks every byte.
set_source_files_properties(in_job.cc PROPERTIES COMPILE_OPTIONS -O1)
