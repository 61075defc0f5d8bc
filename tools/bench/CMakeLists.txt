# Each folder includes only those listed before it.
#
#   (this one)   A mount and a program with a large heap, which the tests use too
#   report/      Results as tables, JSON and HTML
#   workloads/   The programs and file jobs that are measured
#   harness/     Scratch directories, cgroups, swap files and the kernel's counters
#   contest/     Programs beside file jobs, on Truce and on Linux
#   paging/      The cost of managing programs' memory
#   files/       File speed: `truce bench fs`

add_executable(truce-interactive workloads/interactive_main.cc)
target_link_libraries(truce-interactive PRIVATE truce_base)

add_executable(truce-premo workloads/premo_main.cc)
target_link_libraries(truce-premo PRIVATE truce_lib)

truce_library(child_mount SOURCES child_mount.cc DEPS truce_control)
truce_library(interactive SOURCES interactive.cc DEPS truce_base)
add_dependencies(truce_interactive truce-interactive)

truce_library(bench
  SOURCES
    harness/child_cgroup.cc
    harness/kernel_view.cc
    harness/linux_swap.cc
    harness/ordinary_user.cc
    harness/pagers.cc
    harness/script.cc
    harness/testbed.cc
    report/report.cc
    report/report_page.cc
    workloads/browser.cc
    workloads/c_project.cc
    workloads/ecd_project.cc
    workloads/file_job.cc
    workloads/header_tree.cc
    workloads/postgres.cc
    workloads/program_socket.cc
    workloads/redis.cc
    workloads/static_program.cc
    workloads/workloads.cc
  DEPS truce_budget truce_chart truce_child_mount truce_interactive truce_status truce_text
       nlohmann_json::nlohmann_json PkgConfig::xxhash)

truce_library(bench_contests
  SOURCES
    contest/arena.cc
    contest/contest.cc
    contest/desktop.cc
    contest/ecd.cc
    contest/elastic.cc
    contest/entrant.cc
    contest/ifs.cc
    contest/lend.cc
    contest/probe.cc
    contest/protect.cc
    contest/small_reads.cc
    contest/timeline.cc
    contest/tracking.cc
    paging/program_set.cc
    paging/footprint.cc
    paging/outgrow.cc
    paging/overhead.cc
    paging/premo.cc
  DEPS truce_bench)
add_dependencies(truce_bench_contests truce-premo)
# They wait for other programs, and take twice as long to compile with optimization.
target_compile_options(truce_bench_contests PRIVATE -O0)

truce_library(bench_fs
  SOURCES
    files/applications.cc
    files/contender.cc
    files/fio.cc
    files/fs.cc
    files/joined.cc
    files/parts.cc
    files/patterns.cc
    files/scan.cc
    files/tenfold.cc
    files/tree.cc
  DEPS truce_bench)
