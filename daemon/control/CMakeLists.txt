truce_library(control
  SOURCES client.cc mount_table.cc protocol.cc
  DEPS truce_base)
