add_subdirectory(control)

find_package(nlohmann_json REQUIRED)

truce_library(budget
  SOURCES budget.cc cgroup.cc
  DEPS truce_core)

truce_library(daemon
  SOURCES daemon.cc launch.cc logging.cc overhead_meter.cc plan.cc pools.cc served_mount.cc
          status_report.cc store_lease.cc
  DEPS truce_anon truce_budget truce_cache truce_control truce_fs truce_store
       nlohmann_json::nlohmann_json spdlog::spdlog)
