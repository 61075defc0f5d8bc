add_subdirectory(bench)
add_subdirectory(cli)
add_subdirectory(sim)
add_subdirectory(text)
