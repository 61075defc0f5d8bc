truce_library(history
  SOURCES history.cc recorder.cc
  DEPS truce_host truce_status)
# It runs every few seconds, and takes several times as long to compile with optimization.
target_compile_options(truce_history PRIVATE -O0)
