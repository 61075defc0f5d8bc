cmake_minimum_required(VERSION 3.25)
project(truce VERSION 0.1.0 LANGUAGES C CXX)

option(TRUCE_TESTS "Build the tests" ON)
option(TRUCE_WERROR "Treat warnings as errors" OFF)
set(TRUCE_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined or thread")

include(GNUInstallDirs)
include(cmake/Toolchain.cmake)
include(cmake/Dependencies.cmake)

add_subdirectory(base)
add_subdirectory(vmarb)
add_subdirectory(cache)
add_subdirectory(fs)
add_subdirectory(daemon)
add_subdirectory(tools)
add_subdirectory(examples)
add_subdirectory(packaging)

if(TRUCE_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
