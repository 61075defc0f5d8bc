truce_library(protocol
  SOURCES job_messages.cc packet.cc process_memory.cc userfault.cc
  DEPS truce_base)
