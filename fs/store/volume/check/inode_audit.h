// The state that all parts of an audit share: the inodes, and the problems found so far.

#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "fs/store/volume/check/fsck.h"
#include "fs/store/volume/format/format.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

struct Name {
  NodeId directory = 0;
  Link link;
};

// An inode, and what the other records say of it.
struct AuditedInode {
  Inode inode;
  bool remade = false;  // Its own record was missing.
  bool orphan = false;
  bool has_target = false;
  bool has_xattrs = false;
  bool reachable = false;
  uint32_t names = 0;
  uint32_t subdirectories = 0;
  int64_t entries = 0;
  int64_t stored = 0;
  int64_t reserved = 0;
  uint64_t next_position = kFirstPosition;
  Name name;  // The first that was found.
};

class InodeAudit {
 public:
  // Takes every inode that can be read. The root is remade if it is not among them.
  explicit InodeAudit(Index& index);

  // Never empty.
  std::map<NodeId, AuditedInode>& all() { return seen_; }
  AuditedInode* Find(NodeId node);
  // The inode, remade if it is missing. Null if it is of another type.
  AuditedInode* Require(NodeId node, mode_t type);

  // `node` is 0 if no one file is affected. With a `name`, it is about that entry of `node`.
  void Report(NodeId node, std::string what, std::string remedy, std::string name = {});
  // Call it last, when every inode has the name that it will keep.
  std::vector<Problem> Problems();

 private:
  struct Finding {
    NodeId node = 0;
    std::string name;
    std::string what;
    std::string remedy;

    friend auto operator<=>(const Finding&, const Finding&) = default;
  };

  std::string PathOf(NodeId node);

  std::map<NodeId, AuditedInode> seen_;
  std::set<Finding> findings_;
};

}  // namespace truce::volume
