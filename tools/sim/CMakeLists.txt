truce_library(sim_input
  SOURCES input/csv_reader.cc input/decoders.cc input/input.cc input/line_reader.cc
          input/mount_trace.cc input/oracle_reader.cc input/page_words.cc input/text_reader.cc
          input/trace.cc
  DEPS truce_base PkgConfig::zlib PkgConfig::xxhash PkgConfig::zstd)

truce_library(sim
  SOURCES lists.cc machine.cc mount_study.cc page_study.cc plot.cc replayed_files.cc
          replayed_jobs.cc results.cc simulator.cc steps.cc
  DEPS truce_cache truce_chart truce_jobs truce_policy truce_sim_input truce_text)
