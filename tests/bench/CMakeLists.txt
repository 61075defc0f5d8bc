truce_test(bench
  SOURCES automatic_test.cc checks_test.cc commands_test.cc report_test.cc
  DEPS truce_test_mount truce_bench_contests)
