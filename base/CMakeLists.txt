truce_library(base
  SOURCES check.cc clock.cc fd.cc proc_text.cc scratch_dir.cc status.cc subprocess.cc suggest.cc
          unit_text.cc unmount.cc
  DEPS truce_abseil fmt::fmt Threads::Threads)
