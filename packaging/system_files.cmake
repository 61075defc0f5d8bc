# Runs at install time, when the prefix is known.

cmake_path(ABSOLUTE_PATH CMAKE_INSTALL_PREFIX NORMALIZE)
string(REGEX REPLACE "/$" "" CMAKE_INSTALL_PREFIX "${CMAKE_INSTALL_PREFIX}")
set(source "${CMAKE_CURRENT_LIST_DIR}")
set(staged_prefix "$ENV{DESTDIR}${CMAKE_INSTALL_PREFIX}")

set(config_directory "${CMAKE_INSTALL_PREFIX}/etc/truce")
if(CMAKE_INSTALL_PREFIX STREQUAL "/usr")
  set(config_directory /etc/truce)
endif()
set(config "${config_directory}/truce.toml")
if(NOT EXISTS "$ENV{DESTDIR}${config}")
  file(INSTALL "${source}/truce.toml" DESTINATION "${config_directory}")
endif()

set(unit lib/systemd/system/truce.service)
configure_file("${source}/truce.service.in" "${staged_prefix}/${unit}" @ONLY NO_SOURCE_PERMISSIONS)
list(APPEND CMAKE_INSTALL_MANIFEST_FILES "${CMAKE_INSTALL_PREFIX}/${unit}")

function(install_link target link)
  cmake_path(GET link PARENT_PATH directory)
  file(MAKE_DIRECTORY "${staged_prefix}/${directory}")
  file(CREATE_LINK "${target}" "${staged_prefix}/${link}" SYMBOLIC)
  set(CMAKE_INSTALL_MANIFEST_FILES ${CMAKE_INSTALL_MANIFEST_FILES} "${CMAKE_INSTALL_PREFIX}/${link}"
      PARENT_SCOPE)
endfunction()

install_link(../bin/truce sbin/mount.fuse.truce)
install_link(../bin/truce sbin/umount.fuse.truce)
install_link(mount.fuse.truce.8 share/man/man8/umount.fuse.truce.8)
install_link(truce.1 share/man/man1/truce-interactive.1)
install_link(truce.1 share/man/man1/truce-premo.1)
