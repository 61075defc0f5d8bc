#include "fs/store/volume/check/inode_audit.h"

#include <unistd.h>

#include <climits>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

InodeAudit::InodeAudit(Index& index) {
  index.ScanPastDamage([this](std::string_view key, std::string_view value) {
    const Result<ParsedKey> parsed = ParseKey(key);
    if (!parsed.ok() || parsed->table != Table::kInode) return true;
    if (const Result<Inode> inode = DecodeInode(value); inode.ok())
      seen_[parsed->id].inode = *inode;
    return true;
  });
  if (const AuditedInode* root = Find(kRootNode); root != nullptr && !S_ISDIR(root->inode.mode)) {
    seen_.erase(kRootNode);
  }
  Require(kRootNode, S_IFDIR)->reachable = true;
}

AuditedInode* InodeAudit::Find(NodeId node) {
  const auto found = seen_.find(node);
  return found != seen_.end() ? &found->second : nullptr;
}

AuditedInode* InodeAudit::Require(NodeId node, mode_t type) {
  if (AuditedInode* seen = Find(node)) return (seen->inode.mode & S_IFMT) == type ? seen : nullptr;
  if (node == 0) return nullptr;
  const mode_t mode = type | (type == S_IFDIR ? 0700 : 0600);
  Report(node, "its owner, permissions and times are lost", "make it private to its repairer");
  return &(seen_[node] = {.inode = NewInode(mode, geteuid(), getegid(), 0), .remade = true});
}

void InodeAudit::Report(NodeId node, std::string what, std::string remedy, std::string name) {
  findings_.insert({node, std::move(name), std::move(what), std::move(remedy)});
}

std::vector<Problem> InodeAudit::Problems() {
  std::vector<Problem> problems;
  for (const auto& [node, name, what, remedy] : findings_) {
    std::filesystem::path path = node != 0 ? PathOf(node) : "";
    if (!name.empty()) path /= name;
    problems.push_back({path, what, remedy});
  }
  return problems;
}

std::string InodeAudit::PathOf(NodeId node) {
  std::string path;
  for (; node != kRootNode; node = Find(node)->name.directory) {
    // Stop at PATH_MAX: a tree can be of any depth, and no program could use a longer path.
    if (Find(node)->names == 0 || path.size() >= PATH_MAX)
      return fmt::format("(inode {}){}", node, path);
    path.insert(0, "/" + Find(node)->name.link.name);
  }
  return path.empty() ? "/" : path;
}

}  // namespace truce::volume
