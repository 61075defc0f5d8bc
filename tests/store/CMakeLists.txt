truce_library(store_driver SOURCES store_driver.cc DEPS truce_store truce_test_support)

truce_test(store
  SOURCES data_test.cc directory_test.cc fsck_test.cc names_test.cc volume_test.cc
  DEPS truce_store_driver)
target_compile_definitions(store_test PRIVATE TRUCE_FIXTURE_DIR="${CMAKE_CURRENT_SOURCE_DIR}")
add_dependencies(store_test truce)
