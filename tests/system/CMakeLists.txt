truce_test(system SOURCES programs_test.cc DEPS truce_test_mount)
