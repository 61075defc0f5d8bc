# Each folder may include only those that are listed before it.
truce_library(pager
  SOURCES
    swap/batch_reader.cc swap/evicted_page_store.cc swap/page_batch.cc swap/page_buffer.cc
    swap/swap_file.cc
    process/activity.cc process/agent_link.cc process/agent_starter.cc process/direct_io_watch.cc
    process/memory_meter.cc process/process_view.cc process/remote_call.cc process/wake_alarm.cc
    events/grace_period.cc events/userfault_file.cc
    faults/address_space.cc faults/fork_gate.cc faults/frame_return.cc faults/page_evictor.cc
    faults/prepager.cc faults/registration.cc faults/unclaimed_address_spaces.cc
    aging/chooser.cc aging/process_aging.cc aging/reclaimer.cc aging/run_queues.cc
    objects/dirty_tracker.cc objects/external_object.cc objects/laundry.cc objects/memory_object.cc
    objects/object_link.cc objects/object_set.cc objects/remote_policy.cc objects/supplier.cc
    agent_acceptor.cc attachment.cc daemon_link.cc job.cc managed_process.cc poll_set.cc
    process_table.cc
  DEPS truce_core truce_policy truce_protocol PkgConfig::lz4 PkgConfig::xxhash)

add_executable(truce-pager main.cc)
target_link_libraries(truce-pager PRIVATE truce_pager)
set_target_properties(truce-pager PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/truce)
