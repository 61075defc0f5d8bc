# `truce` looks for its helpers in ../lib/truce, so bin and lib/truce are fixed.
install(TARGETS truce truce-interactive DESTINATION bin)
install(TARGETS truce-pager truce_agent DESTINATION lib/truce)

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
add_custom_target(installable ALL DEPENDS ${manual_pages} truce truce-interactive)

install(SCRIPT system_files.cmake)
