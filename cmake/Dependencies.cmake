# Finds the libraries that Truce needs. If some are missing, one error names them all.

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)

set(missing_libraries "")

# truce_find_package(NAME DEBIAN_PACKAGE) finds a library by its CMake package.
macro(truce_find_package name debian_package)
  find_package(${name} CONFIG QUIET)
  if(NOT ${name}_FOUND)
    string(APPEND missing_libraries "  ${name} (on Debian: ${debian_package})\n")
  endif()
endmacro()

# truce_find_module(NAME MODULE DEBIAN_PACKAGE) finds one by pkg-config, as PkgConfig::NAME.
macro(truce_find_module name module debian_package)
  pkg_check_modules(${name} QUIET IMPORTED_TARGET ${module})
  if(NOT ${name}_FOUND)
    string(APPEND missing_libraries "  ${module} (on Debian: ${debian_package})\n")
  endif()
endmacro()

truce_find_package(absl libabsl-dev)
truce_find_package(Boost libboost-dev)
truce_find_package(CLI11 libcli11-dev)
truce_find_package(fmt libfmt-dev)
truce_find_package(nlohmann_json nlohmann-json3-dev)
truce_find_package(spdlog libspdlog-dev)
truce_find_module(fuse3 fuse3>=3.14 libfuse3-dev)
truce_find_module(lz4 liblz4 liblz4-dev)
truce_find_module(mount mount libmount-dev)
truce_find_module(ncurses ncursesw libncurses-dev)
truce_find_module(prometheus prometheus-cpp-pull prometheus-cpp-dev)
truce_find_module(rocksdb rocksdb librocksdb-dev)
truce_find_module(systemd libsystemd libsystemd-dev)
truce_find_module(toml tomlplusplus libtomlplusplus-dev)
truce_find_module(xxhash libxxhash libxxhash-dev)
truce_find_module(zlib zlib zlib1g-dev)
truce_find_module(zstd libzstd libzstd-dev)
if(TRUCE_TESTS)
  truce_find_package(GTest "libgmock-dev; -DTRUCE_TESTS=OFF does without")
  truce_find_package(rapidcheck "librapidcheck-dev; -DTRUCE_TESTS=OFF does without")
endif()
find_program(scdoc_program scdoc)
if(NOT scdoc_program)
  string(APPEND missing_libraries "  the program scdoc, for the manual pages (on Debian: scdoc)\n")
endif()
if(missing_libraries)
  message(FATAL_ERROR "Install these, with their headers, and run this again:\n${missing_libraries}")
endif()

# From fmt 12.2, <fmt/core.h> has fmt::format only on request.
if(fmt_VERSION VERSION_GREATER_EQUAL 12)
  add_compile_definitions(FMT_DEPRECATED_HEAVY_CORE)
endif()

# Abseil is some thirty shared libraries, which cost each `truce run` milliseconds and each pager
# a third of its memory. So programs take it from archives, where there are any; a library cannot.
set(abseil absl::btree absl::cleanup absl::flat_hash_map absl::flat_hash_set absl::function_ref
           absl::inlined_vector absl::node_hash_map absl::status absl::statusor absl::strings)
get_target_property(abseil_file absl::status LOCATION)
cmake_path(GET abseil_file PARENT_PATH abseil_directory)
file(GLOB abseil_archives ${abseil_directory}/libabsl_*.a)
add_library(truce_abseil INTERFACE)
if(abseil_archives)
  list(JOIN abseil_archives , abseil_archives)
  target_link_libraries(truce_abseil INTERFACE
    $<$<STREQUAL:$<TARGET_PROPERTY:TYPE>,EXECUTABLE>:-Wl,--start-group,${abseil_archives},--end-group>)
endif()
target_link_libraries(truce_abseil INTERFACE ${abseil})
