truce_library(text SOURCES terminal.cc DEPS fmt::fmt)
