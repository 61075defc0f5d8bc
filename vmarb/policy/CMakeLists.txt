truce_library(policy
  SOURCES aging.cc clock.cc fifo.cc lru.cc mach.cc mach25.cc mru.cc nfu.cc nru.cc opt.cc policy.cc
          random.cc s3fifo.cc second_chance.cc working_set.cc wsclock.cc
  DEPS truce_abseil truce_queues)
set_target_properties(truce_policy PROPERTIES POSITION_INDEPENDENT_CODE ON)
