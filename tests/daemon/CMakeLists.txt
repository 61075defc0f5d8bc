truce_test(daemon
  SOURCES control_test.cc settings_test.cc
  DEPS truce_budget truce_control truce_test_support)
