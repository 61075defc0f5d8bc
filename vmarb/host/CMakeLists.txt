truce_library(host
  SOURCES cgroup.cc host_monitor.cc host_share.cc memory_scope.cc peer_registry.cc
  DEPS truce_core)
