truce_library(child_mount SOURCES child_mount.cc DEPS truce_control)
