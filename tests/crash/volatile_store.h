// Stores on storage that fails as Fate says. When such a store is destroyed, any part of what it
// had not synced is lost, and what is left on disk is what a machine would find after a reboot.

#pragma once

#include <filesystem>
#include <memory>

#include "fs/store/open/open_store.h"
#include "tests/crash/fate.h"

namespace truce::test {

// Wraps a directory store, and keeps the promises of the Store interface and no more.
std::shared_ptr<Store> OpenVolatileDirectory(const std::filesystem::path& path, Fate& fate);

// The real volume, with the failures under RocksDB and under the data file. Null if they kept it
// from opening.
std::shared_ptr<Store> OpenVolatileVolume(const std::filesystem::path& path,
                                          const StoreOptions& options, Fate& fate);

}  // namespace truce::test
