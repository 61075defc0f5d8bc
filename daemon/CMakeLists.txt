add_subdirectory(control)

find_package(nlohmann_json REQUIRED)

truce_library(budget
  SOURCES budget.cc cgroup.cc
  DEPS truce_core)

if(EXISTS ${PROJECT_SOURCE_DIR}/cache/CMakeLists.txt)
  set(filesystem truce_fs truce_cache truce_store)
endif()
truce_library(daemon
  SOURCES daemon.cc launch.cc logging.cc overhead_meter.cc plan.cc pools.cc served_mount.cc
          status_report.cc store_lease.cc
  DEPS ${filesystem} truce_anon truce_budget truce_control nlohmann_json::nlohmann_json
       spdlog::spdlog)
