truce_library(store_driver SOURCES store_driver.cc DEPS truce_store truce_test_support)

truce_test(store
  SOURCES data_test.cc directory_test.cc names_test.cc
  DEPS truce_store_driver)
