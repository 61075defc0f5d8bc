// The fixture of the tests that every store must pass.

#pragma once

#include "tests/store/store_driver.h"

namespace truce::test {

// The parameter is what stands before the path in the store's name.
class AnyStore : public testing::TestWithParam<std::string> {
 protected:
  // Closes the store and opens it again. Nodes from before mean nothing afterwards.
  void Reopen(const StoreOptions& options = {}) {
    store_ = StoreDriver();
    store_ = StoreDriver(GetParam() + path_.string(), options);
  }

  // Closes the store.
  void ExpectSoundIfVolume() {
    store_ = StoreDriver();
    if (!GetParam().empty()) ExpectSoundVolume(path_);
  }

  TempDir scratch_;
  std::filesystem::path path_ = scratch_.MakeDir("store");
  StoreDriver store_{GetParam() + path_.string()};
};

inline int64_t Nanoseconds(timespec time) { return time.tv_sec * 1'000'000'000 + time.tv_nsec; }

}  // namespace truce::test
