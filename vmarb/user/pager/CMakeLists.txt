pkg_check_modules(lz4 REQUIRED IMPORTED_TARGET liblz4)

truce_library(pager
  SOURCES
    process/activity.cc faults/address_space.cc process/agent_link.cc attachment.cc aging/chooser.cc daemon_link.cc swap/evicted_page_store.cc
    faults/registration.cc events/event_log.cc events/fork_order.cc events/grace_period.cc job.cc agent_acceptor.cc faults/unclaimed_address_spaces.cc
    swap/page_buffer.cc swap/page_batch.cc swap/batch_reader.cc faults/prepager.cc managed_process.cc process/process_view.cc reclaimer.cc
    aging/run_queues.cc swap/swap_file.cc events/userfault_file.cc process/wake_alarm.cc
    objects/dirty_tracker.cc objects/external_object.cc objects/laundry.cc objects/memory_object.cc
    objects/object_link.cc objects/object_set.cc objects/remote_policy.cc objects/supplier.cc
  DEPS truce_core truce_policy truce_protocol PkgConfig::lz4 PkgConfig::xxhash)

add_executable(truce-pager main.cc)
target_link_libraries(truce-pager PRIVATE truce_pager)
set_target_properties(truce-pager PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/truce)
