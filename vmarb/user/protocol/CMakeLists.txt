truce_library(protocol
  SOURCES job_messages.cc packet.cc userfault.cc
  DEPS truce_base)
