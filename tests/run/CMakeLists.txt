# Programs that run under `truce run`. A sanitizer's runtime would keep them from being managed.
function(truce_guest name)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE -O2 -fno-sanitize=all)
  target_link_options(${name} PRIVATE -fno-sanitize=all)
endfunction()

truce_guest(truce-torture torture_main.cc torture_region.cc torture_worker.cc)
truce_guest(truce-guest guest.cc guest_agent.cc torture_region.cc)
truce_guest(truce-static static_main.cc)
target_link_options(truce-static PRIVATE -static)

truce_library(test_managed SOURCES managed.cc DEPS truce_test_mount truce_protocol truce_interactive)

truce_test(run
  SOURCES browsers_test.cc command_test.cc direct_read_test.cc no_harm_test.cc programs_test.cc
          safety_test.cc
  DEPS truce_test_managed truce_pager
  TIMEOUT 300)
target_compile_definitions(run_test PRIVATE TRUCE_BROWSE_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/browse.py")
add_dependencies(run_test truce-guest truce-static truce-torture)
