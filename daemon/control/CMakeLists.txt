truce_library(control
  SOURCES client.cc mount_table.cc protocol.cc server.cc
  DEPS truce_base)
