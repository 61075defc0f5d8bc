truce_library(history_report
  SOURCES formats.cc summary.cc
  DEPS truce_chart truce_history truce_text)
# It runs once, and takes several times as long to compile with optimization.
target_compile_options(truce_history_report PRIVATE -O0)
