# `truce` looks for its helpers in ../lib/truce, so these places are fixed.
install(TARGETS truce truce-interactive truce-premo DESTINATION bin)
install(TARGETS truce-pager truce_agent DESTINATION lib/truce)
set_target_properties(truce-premo PROPERTIES INSTALL_RPATH $ORIGIN/../lib)

# libtruce, for pkg-config and for find_package(truce), which gives truce::truce.
include(CMakePackageConfigHelpers)
set_target_properties(truce_lib PROPERTIES EXPORT_NAME truce)
install(TARGETS truce_lib EXPORT truce DESTINATION lib)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/vmarb/user/library/include/truce TYPE INCLUDE)
install(EXPORT truce NAMESPACE truce:: FILE truce-config.cmake DESTINATION lib/cmake/truce)
write_basic_package_version_file(truce-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/truce-config-version.cmake DESTINATION lib/cmake/truce)
configure_file(truce.pc.in truce.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/truce.pc DESTINATION lib/pkgconfig)

install(FILES truce.sysusers DESTINATION lib/sysusers.d RENAME truce.conf)
install(FILES completion/truce.bash DESTINATION share/bash-completion/completions RENAME truce)
install(FILES completion/_truce DESTINATION share/zsh/site-functions)
install(FILES ${PROJECT_SOURCE_DIR}/README.md DESTINATION share/doc/truce)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs DESTINATION share/doc/truce)

set(manual_pages truce.1 truce.toml.5 mount.fuse.truce.8)
foreach(page IN LISTS manual_pages)
  add_custom_command(OUTPUT ${page}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/man/render.sh $<TARGET_FILE:truce>
            ${CMAKE_CURRENT_SOURCE_DIR}/man/${page}.scd ${page}
    DEPENDS truce man/${page}.scd man/render.sh man/help_to_scdoc.awk
    VERBATIM)
  string(REGEX MATCH "[0-9]$" section ${page})
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${page} DESTINATION share/man/man${section})
endforeach()

# Everything that is installed.
add_custom_target(installable ALL DEPENDS ${manual_pages} truce truce-interactive truce-premo)

install(SCRIPT system_files.cmake)
