truce_test(host
  SOURCES host_test.cc
  DEPS truce_host truce_test_support)
