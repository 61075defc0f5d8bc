truce_test(shared SOURCES shared_test.cc DEPS truce_test_posix)
