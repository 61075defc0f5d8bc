truce_test(crash
  SOURCES daemon_crash_test.cc expectation.cc power_loss_test.cc volatile_directory.cc
          volatile_volume.cc workload.cc
  DEPS truce_fs truce_store_driver truce_test_mount)
# It looks at every byte.
set_source_files_properties(expectation.cc PROPERTIES COMPILE_OPTIONS -O2)

add_custom_target(crash_soak
  COMMAND ${CMAKE_COMMAND} -E env TRUCE_KILL_ROUNDS=200 TRUCE_SHUTDOWN_ROUNDS=200
          TRUCE_POWER_SEEDS=1000 timeout 2h $<TARGET_FILE:crash_test>
  DEPENDS crash_test
  USES_TERMINAL)
