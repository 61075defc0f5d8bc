truce_library(kernel
  SOURCES adopted_process.cc adoption_rule.cc exemptions.cc fork_events.cc kernel_backend.cc
          kernel_job.cc kernel_page_access.cc membership.cc process_identity.cc process_pages.cc
          swap_space.cc
  DEPS truce_host truce_jobs)
