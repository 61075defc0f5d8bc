truce_library(text SOURCES terminal.cc DEPS fmt::fmt)
truce_library(chart SOURCES chart.cc DEPS truce_base truce_text)

truce_library(screen SOURCES screen.cc DEPS truce_base)
target_link_libraries(truce_screen PRIVATE PkgConfig::ncurses)
