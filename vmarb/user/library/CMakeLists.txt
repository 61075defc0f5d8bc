add_library(truce_lib SHARED api.cc mapping.cc paged_object.cc pager_connection.cc
  shared_object.cc upcalls.cc)
target_include_directories(truce_lib PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(truce_lib PRIVATE truce_policy truce_protocol)
target_link_options(truce_lib PRIVATE
  LINKER:-z,defs LINKER:--gc-sections LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
set_target_properties(truce_lib PROPERTIES
  OUTPUT_NAME truce
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib
  VERSION 1.0.0
  SOVERSION 1)
set_target_properties(truce_base truce_protocol PROPERTIES POSITION_INDEPENDENT_CODE ON)
