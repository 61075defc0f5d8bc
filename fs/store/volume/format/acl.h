// POSIX access control lists, as the kernel encodes them in extended attributes.

#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace truce::volume {

inline constexpr std::string_view kAccessAcl = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

class Acl {
 public:
  // EINVAL unless the list is complete and in order, or has no entries at all.
  static Result<Acl> Parse(std::string_view value);
  std::string Encode() const;

  bool empty() const { return entries_.empty(); }
  // Whether the list says more than a mode can.
  bool IsExtended() const { return entries_.size() > 3; }

  // The nine permission bits that stand for the list, which is not empty.
  mode_t Permissions() const;
  void SetPermissions(mode_t mode);

 private:
  struct Rule {
    uint16_t tag = 0;
    uint16_t permissions = 0;
    uint32_t id = 0;
  };

  // Where in a mode the rule's permissions show, or -1.
  int ShiftOf(const Rule& rule) const;

  std::vector<Rule> entries_;
};

}  // namespace truce::volume
