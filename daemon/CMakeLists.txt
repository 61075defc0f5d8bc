add_subdirectory(control)
add_subdirectory(history)
add_subdirectory(in_place)

truce_library(budget
  SOURCES budget.cc settings.cc
  DEPS truce_host)

truce_library(daemon
  SOURCES config.cc daemon.cc launch.cc logging.cc metrics.cc mount_options.cc mount_set.cc
          overhead_meter.cc plan.cc pools.cc preflight.cc program_requests.cc
          served_mount.cc start_check.cc
          locked_store.cc trace_recorder.cc
  DEPS truce_history truce_kernel truce_user_backend
       truce_budget truce_cache truce_fs truce_in_place truce_status truce_store
       spdlog::spdlog)
target_link_libraries(truce_daemon PRIVATE PkgConfig::prometheus PkgConfig::systemd PkgConfig::toml)
