truce_library(in_place
  SOURCES bind_mounts.cc covered_directory.cc files_in_use.cc
  DEPS truce_control truce_store spdlog::spdlog)
