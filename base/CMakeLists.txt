truce_library(base
  SOURCES check.cc clock.cc fd.cc scratch_dir.cc status.cc subprocess.cc unit_text.cc unmount.cc
  DEPS absl::status absl::statusor absl::strings fmt::fmt Threads::Threads)
