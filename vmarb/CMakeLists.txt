add_subdirectory(core)
add_subdirectory(protocol)
add_subdirectory(anon)
