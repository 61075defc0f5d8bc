truce_library(core
  SOURCES arbiter.cc frame_broker.cc ledger.cc pageout.cc paging_queues.cc
  DEPS truce_base Boost::headers)
