truce_library(command_line SOURCES command_line.cc DEPS truce_base truce_text CLI11::CLI11)
# It runs once, and takes several times as long to compile with optimization.
target_compile_options(truce_command_line PRIVATE -O0)

add_executable(truce
  adopt_commands.cc
  bench_action.cc
  bench_automatic.cc
  bench_command.cc
  bench_contests.cc
  bench_values.cc
  budget_checkup.cc
  cache_commands.cc
  checkup.cc
  control_commands.cc
  doctor_command.cc
  fsck_command.cc
  job_launch.cc
  main.cc
  mount_command.cc
  mount_helper.cc
  program_file.cc
  report_command.cc
  run_command.cc
  sim_command.cc
  status_command.cc
  top_command.cc
  top_view.cc
  trace_command.cc
)
target_link_libraries(truce PRIVATE
  truce_bench
  truce_bench_contests
  truce_bench_fs
  truce_command_line
  truce_control
  truce_daemon
  truce_history_report
  truce_screen
  truce_sim
  truce_policy
  truce_text
)
add_dependencies(truce truce-pager truce_agent)
target_compile_definitions(truce PRIVATE TRUCE_VERSION="${PROJECT_VERSION}")
