// The part of an audit that checks the names. After its repairs they form one tree, which holds
// every inode that is in use.

#pragma once

#include <set>
#include <string>
#include <vector>

#include "fs/store/volume/check/inode_audit.h"

namespace truce::volume {

class NameAudit {
 public:
  // All three outlive it.
  NameAudit(Index& index, InodeAudit& inodes, Batch& repairs)
      : index_(index), inodes_(inodes), repairs_(repairs) {}

  // False if the record should be deleted. Check all entries before the first listing.
  bool CheckEntry(NodeId directory, const Result<Link>& link);
  bool CheckListing(NodeId directory, const Result<Link>& link);

  // Call it last. A new lost+found gets no number below `next_inode`.
  void CheckTree(NodeId next_inode);

 private:
  // Whether the name can stay. If so, it is counted in its inode.
  bool Accept(const Name& name);
  void Count(const Name& name, int change = 1);
  // Puts the name at the end of its directory.
  void AddName(Name name);
  void Rescue(NodeId node, NodeId next_inode);
  NodeId MakeLostAndFound(NodeId next_inode);

  Index& index_;
  InodeAudit& inodes_;
  Batch& repairs_;
  std::vector<Name> unlisted_;
  std::set<std::pair<NodeId, std::string>> refused_;
  NodeId lost_and_found_ = 0;
};

}  // namespace truce::volume
