truce_test(kernel
  SOURCES process_pages_test.cc rules_test.cc
  DEPS truce_kernel truce_test_support)
