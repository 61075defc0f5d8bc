truce_library(jobs
  SOURCES ../user/link/job_link.cc load_control.cc vm_pool.cc
  DEPS truce_core truce_protocol spdlog::spdlog)
