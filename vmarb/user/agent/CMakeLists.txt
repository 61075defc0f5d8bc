# It is loaded into every program of a job, musl's too. So it needs only functions that every libc
# has, and binds them all at once.
add_library(truce_agent MODULE
  agent.cc agent_thread.cc credentials.cc lifecycle.cc page_mover.cc pager_link.cc
  process_calls.cc remapping.cc split_mapping.cc)
set_target_properties(truce_agent PROPERTIES
  OUTPUT_NAME truce-agent
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/truce
  CXX_VISIBILITY_PRESET hidden
  VISIBILITY_INLINES_HIDDEN ON)
target_compile_options(truce_agent PRIVATE
  -O2 -fno-exceptions -fno-rtti -fno-sanitize=all -U_FORTIFY_SOURCE -U_GLIBCXX_ASSERTIONS)
target_link_options(truce_agent PRIVATE
  -fno-sanitize=all LINKER:-z,now LINKER:-z,defs LINKER:-z,noseparate-code)
