truce_library(test_support SOURCES support.cc DEPS truce_base GTest::gtest)
target_compile_definitions(truce_test_support PRIVATE
  TRUCE_BIN_DIR="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}")
# Tests spend much of their time in RandomBytes.
target_compile_options(truce_test_support PRIVATE -O1)

# A suite that links this gets an up-to-date `truce` too.
truce_library(test_mount
  SOURCES test_mount.cc
  DEPS truce_test_support truce_child_mount nlohmann_json::nlohmann_json)
add_dependencies(truce_test_mount truce)

truce_test(support SOURCES support_test.cc DEPS truce_test_support truce_control)
