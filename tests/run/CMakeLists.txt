# Programs that run under `truce run`. A sanitizer's runtime would keep them from being managed.
function(truce_guest name)
  add_executable(${name} ${ARGN})
  target_compile_options(${name} PRIVATE -O2 -fno-sanitize=all)
  target_link_options(${name} PRIVATE -fno-sanitize=all)
endfunction()

truce_guest(truce-torture torture_main.cc torture_region.cc torture_worker.cc)
