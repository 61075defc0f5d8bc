find_package(CLI11 REQUIRED)

add_executable(truce
  command_line.cc
  control_commands.cc
  main.cc
)
target_link_libraries(truce PRIVATE
  CLI11::CLI11
  truce_control
  truce_text
)
target_compile_definitions(truce PRIVATE TRUCE_VERSION="${PROJECT_VERSION}")
# It runs once, and takes several times as long to compile with optimization.
set_source_files_properties(command_line.cc PROPERTIES COMPILE_OPTIONS -O0)
