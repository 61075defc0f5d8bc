truce_test(sim
  SOURCES command_test.cc fuzz_target.cc input_test.cc mount_test.cc replay_test.cc
  DEPS truce_sim_input truce_test_mount)

# libFuzzer on the parsers: see docs/simulator.md.
if(TRUCE_SANITIZE MATCHES "fuzzer-no-link")
  add_executable(sim_fuzzer fuzz_target.cc)
  target_link_libraries(sim_fuzzer PRIVATE truce_sim_input -fsanitize=fuzzer)
endif()
