# On their own, so that the policies can take them into a shared library.
truce_library(queues SOURCES paging_queues.cc DEPS Boost::headers)
set_target_properties(truce_queues PROPERTIES POSITION_INDEPENDENT_CODE ON)

truce_library(core
  SOURCES arbiter.cc frame_broker.cc ledger.cc pageout.cc
  DEPS truce_base truce_queues)
