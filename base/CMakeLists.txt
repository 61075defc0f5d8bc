truce_library(base
  SOURCES check.cc clock.cc fd.cc status.cc unit_text.cc
  DEPS absl::status absl::statusor absl::strings fmt::fmt Threads::Threads)
