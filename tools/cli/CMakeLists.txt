find_package(CLI11 REQUIRED)

add_executable(truce
  bench_command.cc
  command_line.cc
  control_commands.cc
  main.cc
  status_command.cc
)
target_link_libraries(truce PRIVATE
  CLI11::CLI11
  truce_bench
  truce_control
  truce_text
)
target_compile_definitions(truce PRIVATE TRUCE_VERSION="${PROJECT_VERSION}")
# It runs once, and takes several times as long to compile with optimization.
set_source_files_properties(command_line.cc PROPERTIES COMPILE_OPTIONS -O0)

if(EXISTS ${PROJECT_SOURCE_DIR}/cache/CMakeLists.txt)
  target_sources(truce PRIVATE mount_command.cc)
  target_link_libraries(truce PRIVATE truce_daemon)
  set_source_files_properties(main.cc PROPERTIES COMPILE_DEFINITIONS TRUCE_HAS_FILESYSTEM)
endif()
