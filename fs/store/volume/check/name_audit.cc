#include "fs/store/volume/check/name_audit.h"

#include <unistd.h>

#include <algorithm>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

bool NameAudit::CheckEntry(NodeId directory, const Result<Link>& link) {
  if (!link.ok() || inodes_.Require(directory, S_IFDIR) == nullptr) return false;
  const Result<std::string> listing = index_.Get(Key(Table::kListing, directory, link->position));
  if (!Accept({directory, *link})) {
    repairs_.Delete(Key(Table::kEntry, directory, link->name));
  } else if (listing.ok() && *listing == EncodeListing(*link)) {
    Count({directory, *link});
  } else {
    inodes_.Report(directory, "is missing from its directory's listing", "list it", link->name);
    unlisted_.push_back({directory, *link});
  }
  return true;
}

bool NameAudit::CheckListing(NodeId directory, const Result<Link>& link) {
  if (!link.ok() || inodes_.Require(directory, S_IFDIR) == nullptr) return false;
  const Result<std::string> record = index_.Get(Key(Table::kEntry, directory, link->name));
  const Result<Link> entry = DecodeEntry(link->name, record.ok() ? *record : "");
  if (entry.ok() && *entry != *link) return false;
  if (entry.ok() ? refused_.contains({directory, link->name}) : !Accept({directory, *link})) {
    repairs_.Delete(Key(Table::kListing, directory, link->position));
  } else if (!entry.ok()) {
    inodes_.Report(directory, "is listed, but cannot be looked up", "restore the name", link->name);
    PutLink(repairs_, directory, *link);
    Count({directory, *link});
  }
  return true;
}

bool NameAudit::Accept(const Name& name) {
  const Link& link = name.link;
  AuditedInode* const seen =
      S_ISDIR(link.type) ? inodes_.Require(link.inode, S_IFDIR) : inodes_.Find(link.inode);
  const auto refuse = [&](std::string what, std::string remedy) {
    refused_.emplace(name.directory, link.name);
    inodes_.Report(name.directory, std::move(what), std::move(remedy), link.name);
    return false;
  };
  if (seen == nullptr || (seen->inode.mode & S_IFMT) != link.type ||
      (S_ISLNK(link.type) && !index_.Get(Key(Table::kTarget, link.inode)).ok())) {
    return refuse("is lost", "remove the name");
  }
  if (S_ISREG(link.type) && seen->remade) {  // Its size is a guess, so it must not look intact.
    return refuse("has lost its size",
                  fmt::format("move its data to lost+found, as #{}", link.inode));
  }
  if (S_ISDIR(link.type) && seen->names > 0) {
    return refuse("is a second name of a directory", "remove the name");
  }
  if (seen->names++ == 0) seen->name = name;
  return true;
}

void NameAudit::Count(const Name& name, int change) {
  AuditedInode& directory = *inodes_.Find(name.directory);
  directory.entries += change;
  if (S_ISDIR(name.link.type)) directory.subdirectories += change;
  directory.next_position = std::max(directory.next_position, name.link.position + 1);
}

void NameAudit::AddName(Name name) {
  const AuditedInode& directory = *inodes_.Find(name.directory);
  name.link.position = std::max(directory.next_position, directory.inode.next_position);
  PutLink(repairs_, name.directory, name.link);
  Count(name);
  AuditedInode& named = *inodes_.Find(name.link.inode);
  if (named.names <= 1) named.name = std::move(name);
}

void NameAudit::CheckTree(NodeId next_inode) {
  for (Name& name : unlisted_) AddName(std::move(name));
  std::vector<NodeId> strays;
  for (auto& [start, ignored] : inodes_.all()) {
    std::set<NodeId> climbed;
    NodeId node = start;
    while (!inodes_.Find(node)->reachable && inodes_.Find(node)->names > 0 &&
           climbed.insert(node).second) {
      node = inodes_.Find(node)->name.directory;
    }
    AuditedInode& top = *inodes_.Find(node);
    const bool deleted = top.names == 0 && top.inode.links == 0 && top.entries == 0;
    if (!top.reachable && !deleted) strays.push_back(node);
    top.reachable = !deleted;
    for (const NodeId below : climbed) inodes_.Find(below)->reachable = true;
  }
  for (const NodeId node : strays) Rescue(node, next_inode);
}

void NameAudit::Rescue(NodeId node, NodeId next_inode) {
  AuditedInode& seen = *inodes_.Find(node);
  if (S_ISLNK(seen.inode.mode) && !seen.has_target) return;
  if (seen.names > 0) {  // A directory that lies inside itself.
    DeleteLink(repairs_, seen.name.directory, seen.name.link);
    Count(seen.name, -1);
  }
  if (lost_and_found_ == 0) lost_and_found_ = MakeLostAndFound(next_inode);
  seen.names = 1;
  AddName({lost_and_found_, {node, seen.inode.mode & S_IFMT, 0, fmt::format("#{}", node)}});
  inodes_.Report(node, "has no name", "give it this one");
}

// Always a new directory, so that nothing in it is overwritten and only we can enter it.
NodeId NameAudit::MakeLostAndFound(NodeId next_inode) {
  std::string name = "lost+found";
  for (int number = 2; index_.Get(Key(Table::kEntry, kRootNode, name)).ok(); ++number) {
    name = fmt::format("lost+found.{}", number);
  }
  const NodeId node = std::max(next_inode, inodes_.all().rbegin()->first + 1);
  inodes_.all()[node] = {
      .inode = NewInode(S_IFDIR | 0700, geteuid(), getegid(), 0), .remade = true, .names = 1};
  AddName({kRootNode, {node, S_IFDIR, 0, name}});
  return node;
}

}  // namespace truce::volume
