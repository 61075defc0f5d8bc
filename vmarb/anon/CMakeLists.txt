truce_library(anon
  SOURCES job_link.cc load_control.cc vm_pool.cc
  DEPS truce_core truce_protocol spdlog::spdlog)
