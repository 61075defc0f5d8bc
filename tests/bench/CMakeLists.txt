truce_test(bench
  SOURCES checks_test.cc commands_test.cc report_test.cc
  DEPS truce_test_mount truce_bench_contests)
