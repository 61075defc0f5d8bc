truce_test(jobs
  SOURCES untrusted_pager_test.cc
  DEPS truce_user_backend truce_test_support)
