truce_library(user_backend
  SOURCES job_link.cc user_backend.cc
  DEPS truce_jobs truce_protocol spdlog::spdlog)
