#include "fs/store/volume/format/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <bit>
#include <cstring>

namespace truce::volume {
namespace {

constexpr std::string_view kHeader("\2\0\0\0", sizeof(posix_acl_xattr_header));
constexpr unsigned kRequired = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
constexpr unsigned kNamed = ACL_USER | ACL_GROUP;

}  // namespace

Result<Acl> Acl::Parse(std::string_view value) {
  Acl acl;
  if (value.empty()) return acl;
  posix_acl_xattr_entry raw{};
  if (!value.starts_with(kHeader) || value.size() % sizeof raw != kHeader.size()) {
    return Errno(EINVAL);
  }
  unsigned seen = 0;  // Tags are single bits, and rise in the order that the list must have.
  for (size_t at = kHeader.size(); at < value.size(); at += sizeof raw) {
    std::memcpy(&raw, &value[at], sizeof raw);
    const Rule rule{le16toh(raw.e_tag), le16toh(raw.e_perm), le32toh(raw.e_id)};
    const unsigned repeatable = rule.tag & kNamed;
    if (!std::has_single_bit(rule.tag) || rule.tag > ACL_OTHER || rule.permissions > 7 ||
        (seen & ~repeatable) >= rule.tag) {
      return Errno(EINVAL);
    }
    seen |= rule.tag;
    acl.entries_.push_back(rule);
  }
  const unsigned needed = (seen & kNamed) != 0 ? kRequired | ACL_MASK : kRequired;
  if (!acl.empty() && (seen & needed) != needed) return Errno(EINVAL);
  return acl;
}

std::string Acl::Encode() const {
  std::string value(kHeader);
  for (const Rule& rule : entries_) {
    const posix_acl_xattr_entry raw{htole16(rule.tag), htole16(rule.permissions), htole32(rule.id)};
    value.append(reinterpret_cast<const char*>(&raw), sizeof raw);
  }
  return value;
}

mode_t Acl::Permissions() const {
  mode_t mode = 0;
  for (const Rule& rule : entries_) {
    if (const int shift = ShiftOf(rule); shift >= 0) mode |= rule.permissions << shift;
  }
  return mode;
}

void Acl::SetPermissions(mode_t mode) {
  for (Rule& rule : entries_) {
    if (const int shift = ShiftOf(rule); shift >= 0) rule.permissions = mode >> shift & 7;
  }
}

int Acl::ShiftOf(const Rule& rule) const {
  if (rule.tag == ACL_USER_OBJ) return 6;
  if (rule.tag == (IsExtended() ? ACL_MASK : ACL_GROUP_OBJ)) return 3;
  return rule.tag == ACL_OTHER ? 0 : -1;
}

}  // namespace truce::volume
