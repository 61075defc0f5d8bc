add_subdirectory(core)
add_subdirectory(policy)
add_subdirectory(jobs)
add_subdirectory(user)
