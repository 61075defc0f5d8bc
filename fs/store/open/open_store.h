// Opens the store that a user names (see StoreLocation).

#pragma once

#include <memory>
#include <string_view>

#include "base/status.h"
#include "fs/store/open/store_location.h"
#include "fs/store/options.h"
#include "fs/store/store.h"

namespace truce {

// Says whether OpenStore would refuse the store for its options or for what its directory holds.
// Changes and locks nothing, so the store may be in use.
absl::Status CheckStore(std::string_view location, const StoreOptions& options);

// Creates a volume if its directory is missing or empty. A store that is refused is left
// untouched. Stores run threads: open them after any fork.
absl::StatusOr<std::unique_ptr<Store>> OpenStore(std::string_view location,
                                                 const StoreOptions& options);

}  // namespace truce
