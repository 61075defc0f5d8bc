// Runs an object's callbacks, for what the job's pager asks.

#pragma once

#include <absl/container/flat_hash_set.h>

#include <optional>

#include "vmarb/user/library/object.h"

namespace truce::library {

class Upcalls {
 public:
  Upcalls(truce_object& object, const truce_object_options& options, ObjectChannel& channel);

  // The answer, if the request needs one.
  std::optional<ObjectMessage> Serve(const ObjectMessage& request);

 private:
  size_t OffsetOf(uint64_t page) const { return page * page_size_; }
  size_t SizeOf(uint64_t page) const { return std::min(page_size_, object_.size - OffsetOf(page)); }

  void Read(size_t count);
  void Write(size_t count);
  size_t Choose(size_t count);
  void EmptyRing();
  void Notify(PageEvent event, size_t page);

  truce_object& object_;
  const size_t page_size_;
  const truce_pager pager_;
  const truce_policy policy_;
  ObjectChannel& channel_;
  // The pages that the policy knows. It hears nothing more of one that it has chosen.
  absl::flat_hash_set<size_t> known_;
};

}  // namespace truce::library
