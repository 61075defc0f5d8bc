# It is loaded into every managed program, so it links libc alone and binds everything at once.
add_library(truce_agent MODULE
  agent.cc fence.cc lifecycle.cc page_mover.cc pager_link.cc remapping.cc)
set_target_properties(truce_agent PROPERTIES
  OUTPUT_NAME truce-agent
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/truce
  CXX_VISIBILITY_PRESET hidden
  VISIBILITY_INLINES_HIDDEN ON)
target_compile_options(truce_agent PRIVATE -fno-exceptions -fno-rtti -fno-sanitize=all)
target_link_options(truce_agent PRIVATE
  -fno-sanitize=all LINKER:-z,now LINKER:-z,defs LINKER:-z,noseparate-code)
