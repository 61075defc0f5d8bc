truce_test(system SOURCES fs_bench_test.cc programs_test.cc DEPS truce_test_mount)
