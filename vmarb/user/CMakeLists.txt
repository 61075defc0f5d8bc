add_subdirectory(protocol)
add_subdirectory(pager)
add_subdirectory(agent)
add_subdirectory(library)
