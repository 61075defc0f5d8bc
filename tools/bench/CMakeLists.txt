find_package(nlohmann_json REQUIRED)

add_executable(truce-interactive interactive_main.cc)
target_link_libraries(truce-interactive PRIVATE truce_base)

add_executable(truce-premo premo_main.cc)
target_link_libraries(truce-premo PRIVATE truce_lib)

# The tests use these two as well.
truce_library(child_mount SOURCES child_mount.cc DEPS truce_control)
truce_library(interactive SOURCES interactive.cc DEPS truce_base)
add_dependencies(truce_interactive truce-interactive)

truce_library(bench_fs
  SOURCES fs.cc fs_contender.cc fs_fio.cc fs_patterns.cc fs_scan.cc fs_tenfold.cc fs_tree.cc
  DEPS truce_bench)

truce_library(bench
  SOURCES child_cgroup.cc file_job.cc footprint.cc kernel_view.cc linux_swap.cc overhead.cc
          pagers.cc report.cc report_page.cc testbed.cc workloads.cc
  DEPS truce_budget truce_chart truce_child_mount truce_interactive truce_status truce_text
       nlohmann_json::nlohmann_json PkgConfig::xxhash)

# Programs and files contending for memory.
truce_library(bench_contests
  SOURCES arena.cc contest.cc crowd.cc ecd.cc ecd_project.cc elastic.cc ifs.cc probe.cc
          outgrow.cc premo.cc small_reads.cc timeline.cc
  DEPS truce_bench)
add_dependencies(truce_bench_contests truce-premo)
# They wait for other programs, and take twice as long to compile with optimization.
target_compile_options(truce_bench_contests PRIVATE -O0)
