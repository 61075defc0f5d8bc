truce_library(jobs
  SOURCES load_control.cc vm_pool.cc
  DEPS truce_core)
