truce_library(control
  SOURCES client.cc mount_table.cc protocol.cc server.cc
  DEPS truce_base)
target_link_libraries(truce_control PRIVATE PkgConfig::mount)

truce_library(status SOURCES status.cc DEPS truce_control nlohmann_json::nlohmann_json)
# It runs once a request, and takes several times as long to compile with optimization.
target_compile_options(truce_status PRIVATE -O0)
