# Libraries that more than one folder uses. A folder finds its own others.

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(absl REQUIRED)
find_package(Boost REQUIRED)
find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)
pkg_check_modules(xxhash REQUIRED IMPORTED_TARGET libxxhash)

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
