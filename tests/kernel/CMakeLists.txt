truce_test(kernel
  SOURCES process_pages_test.cc rules_test.cc
  DEPS truce_kernel truce_test_support)

truce_test(adoption
  SOURCES adoption_test.cc
  DEPS truce_bench truce_interactive truce_test_mount)
