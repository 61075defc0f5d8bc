truce_test(core
  SOURCES host_room_test.cc pageout_test.cc properties_test.cc rules_test.cc
  DEPS truce_core truce_test_support rapidcheck)
