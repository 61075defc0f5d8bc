pkg_check_modules(lz4 REQUIRED IMPORTED_TARGET liblz4)

truce_library(pager
  SOURCES
    activity.cc address_space.cc agent_link.cc attachment.cc chooser.cc daemon_link.cc depot.cc
    enrollment.cc event_log.cc fork_order.cc grace_period.cc job.cc lobby.cc orphanage.cc
    page_buffer.cc parcel.cc parcel_reader.cc prepager.cc process.cc process_view.cc reclaimer.cc
    run_queues.cc swap_file.cc userfault_file.cc wake_alarm.cc
    objects/dirt.cc objects/external_object.cc objects/laundry.cc objects/memory_object.cc
    objects/object_link.cc objects/object_set.cc objects/remote_policy.cc objects/supplier.cc
  DEPS truce_core truce_policy truce_protocol PkgConfig::lz4 PkgConfig::xxhash)

add_executable(truce-pager main.cc)
target_link_libraries(truce-pager PRIVATE truce_pager)
set_target_properties(truce-pager PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/truce)
