truce_test(pager
  SOURCES activity_test.cc aging_test.cc direct_io_watch_test.cc event_batch_test.cc evicted_page_store_test.cc
          fault_order_test.cc fork_test.cc prepager_test.cc probe_pace_test.cc reclaimer_test.cc
          registration_test.cc throttle_test.cc unreported_move_test.cc untrusted_agent_test.cc
  DEPS truce_pager truce_test_support)
