#include "fs/store/volume/audit.h"

#include <unistd.h>

#include <bit>
#include <map>
#include <set>

#include "fs/store/volume/block_audit.h"
#include "fs/store/volume/chunk_reader.h"
#include "fs/store/volume/volume.h"

namespace truce::volume {
namespace {

constexpr const char* kRecount = "correct it";

struct Name {
  NodeId directory = 0;
  Link link;
};

// An inode, and what the other records say of it.
struct Seen {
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
  uint64_t next_position = kFirstPosition;
  Name name;  // The first that was found.
};

class Auditor {
 public:
  Auditor(Index& index, DataFile& data) : index_(index), data_(data) {}

  Findings Run() && {
    index_.ScanPastDamage([this](std::string_view key, std::string_view value) {
      const Result<ParsedKey> parsed = ParseKey(key);
      if (!parsed.ok() || parsed->table != Table::kInode) return true;
      if (const Result<Inode> inode = DecodeInode(value); inode.ok())
        seen_[parsed->id].inode = *inode;
      return true;
    });
    if (const Seen* root = Find(kRootNode); root != nullptr && !S_ISDIR(root->inode.mode)) {
      seen_.erase(kRootNode);
    }
    Require(kRootNode, S_IFDIR)->reachable = true;
    index_.ScanPastDamage([this](std::string_view key, std::string_view value) {
      const Result<ParsedKey> parsed = ParseKey(key);
      if (!parsed.ok() || !CheckRecord(*parsed, value)) {
        findings_.mends.Delete(std::string(key));
        Report(0, "a record is malformed or belongs to nothing", "delete it");
      }
      return true;
    });
    CheckDamagedChunks();
    for (Name& name : unlisted_) AddName(std::move(name));
    CheckTree();
    for (auto& [node, seen] : seen_) CheckInode(node, seen);
    CheckTotals();
    return std::move(findings_);
  }

 private:
  struct Complaint {
    NodeId node = 0;
    std::string name;  // Of an entry of `node`.
    std::string what;
    std::string remedy;

    friend auto operator<=>(const Complaint&, const Complaint&) = default;
  };
  struct DamagedChunk {
    NodeId file = 0;
    uint64_t number = 0;
    Chunk chunk;
  };

  void Report(NodeId node, std::string what, std::string remedy, std::string name = {}) {
    complaints_.insert({node, std::move(name), std::move(what), std::move(remedy)});
  }

  Seen* Find(NodeId node) {
    const auto found = seen_.find(node);
    return found != seen_.end() ? &found->second : nullptr;
  }

  // The inode, remade if it is missing. Null if it is of another type.
  Seen* Require(NodeId node, mode_t type) {
    if (Seen* seen = Find(node)) return (seen->inode.mode & S_IFMT) == type ? seen : nullptr;
    if (node == 0) return nullptr;
    const mode_t mode = type | (type == S_IFDIR ? 0700 : 0600);
    Report(node, "its owner, permissions and times are lost", "make it private to its repairer");
    return &(seen_[node] = {.inode = NewInode(mode, geteuid(), getegid(), 0), .remade = true});
  }

  // False if the record is of no use.
  bool CheckRecord(const ParsedKey& key, std::string_view value) {
    Seen* const seen = Find(key.id);
    const auto id = static_cast<int64_t>(key.id);
    const Result<uint64_t> number = DecodeNumber(value);
    switch (key.table) {
      case Table::kChunk:
        return CheckChunk(key, DecodeChunk(value));
      case Table::kEntry:
        return CheckEntry(key.id, DecodeEntry(key.name, value));
      case Table::kListing:
        return CheckListing(key.id, DecodeListing(key.number, value));
      case Table::kInode:
        return seen != nullptr;
      case Table::kOrphan:
        return seen != nullptr && (seen->orphan = true);
      case Table::kTarget:
        return seen != nullptr && (seen->has_target = S_ISLNK(seen->inode.mode));
      case Table::kXattr:
        return seen != nullptr && (seen->has_xattrs = true);
      case Table::kVolume:
        if (number.ok()) settings_[static_cast<Setting>(key.id)] = *number;
        return number.ok();
      case Table::kGarbage:
        if (!number.ok() || *number == 0 || *number > kBlocksPerZone) return false;
        blocks_.NoteGarbage({id, static_cast<int64_t>(*number)});
        return true;
      case Table::kZone:
        const Result<Zone> zone = DecodeZone(value);
        if (zone.ok()) blocks_.NoteZone(id, *zone);
        return zone.ok();
    }
    return false;
  }

  bool CheckChunk(const ParsedKey& key, const Result<Chunk>& chunk) {
    Seen* const file = chunk.ok() ? Require(key.id, S_IFREG) : nullptr;
    if (file == nullptr) return false;
    const int64_t start = static_cast<int64_t>(key.number) * kChunkSize;
    const int64_t length = chunk->layout == Chunk::Layout::kPlain
                               ? std::bit_width(chunk->present) * kBlockSize
                               : chunk->length;
    if (file->remade) file->inode.size = start + length;
    if (start >= file->inode.size) return false;

    file->stored += chunk->Footprint();
    findings_.report.verified += Bytes(chunk->Footprint());
    if (!ChunkReader::Read(data_, *chunk, 0, {image_.data(), kChunkSize}).ok()) {
      damaged_.push_back({key.id, key.number, *chunk});
    } else if (!blocks_.Claim(*chunk)) {
      Report(key.id, "shares blocks with another file: copy the files out of this volume", "");
    }
    return true;
  }

  // A damaged chunk keeps its blocks, for the disk may read them another day, unless a sound
  // chunk has them.
  void CheckDamagedChunks() {
    std::map<NodeId, std::vector<uint64_t>> by_file;
    for (const auto& [file, number, chunk] : damaged_) {
      if (!blocks_.Claim(chunk)) {
        findings_.mends.Delete(Key(Table::kChunk, file, number));
        Find(file)->stored -= chunk.Footprint();
      } else if (Find(file)->inode.links > 0) {
        by_file[file].push_back(number);
      }
    }
    for (const auto& [file, numbers] : by_file) {
      Report(file,
             fmt::format("data is damaged in {} of its 128 KiB chunks, the first at offset {}",
                         numbers.size(), numbers.front() * kChunkSize),
             "");
    }
  }

  bool CheckEntry(NodeId directory, const Result<Link>& link) {
    if (!link.ok() || Require(directory, S_IFDIR) == nullptr) return false;
    const Result<std::string> listing = index_.Get(Key(Table::kListing, directory, link->position));
    if (!Accept({directory, *link})) {
      findings_.mends.Delete(Key(Table::kEntry, directory, link->name));
    } else if (listing.ok() && *listing == EncodeListing(*link)) {
      Count({directory, *link});
    } else {
      Report(directory, "is missing from its directory's listing", "list it", link->name);
      unlisted_.push_back({directory, *link});
    }
    return true;
  }

  bool CheckListing(NodeId directory, const Result<Link>& link) {
    if (!link.ok() || Require(directory, S_IFDIR) == nullptr) return false;
    const Result<std::string> record = index_.Get(Key(Table::kEntry, directory, link->name));
    const Result<Link> entry = DecodeEntry(link->name, record.ok() ? *record : "");
    if (entry.ok() && *entry != *link) return false;
    if (entry.ok() ? refused_.contains({directory, link->name}) : !Accept({directory, *link})) {
      findings_.mends.Delete(Key(Table::kListing, directory, link->position));
    } else if (!entry.ok()) {
      Report(directory, "is listed, but cannot be looked up", "restore the name", link->name);
      PutLink(findings_.mends, directory, *link);
      Count({directory, *link});
    }
    return true;
  }

  // Whether the name can stay. If so, the inode notes it.
  bool Accept(const Name& name) {
    const Link& link = name.link;
    Seen* const seen = S_ISDIR(link.type) ? Require(link.inode, S_IFDIR) : Find(link.inode);
    const auto refuse = [&](std::string what, std::string remedy) {
      refused_.emplace(name.directory, link.name);
      Report(name.directory, std::move(what), std::move(remedy), link.name);
      return false;
    };
    if (seen == nullptr || (seen->inode.mode & S_IFMT) != link.type ||
        (S_ISLNK(link.type) && !index_.Get(Key(Table::kTarget, link.inode)).ok())) {
      return refuse("is lost", "remove the name");
    }
    if (S_ISREG(link.type) && seen->remade) {  // It must not pass for the file that it was.
      return refuse("has lost its size",
                    fmt::format("move its data to lost+found, as #{}", link.inode));
    }
    if (S_ISDIR(link.type) && seen->names > 0) {
      return refuse("is a second name of a directory", "remove the name");
    }
    if (seen->names++ == 0) seen->name = name;
    return true;
  }

  void Count(const Name& name, int change = 1) {
    Seen& directory = *Find(name.directory);
    directory.entries += change;
    if (S_ISDIR(name.link.type)) directory.subdirectories += change;
    directory.next_position = std::max(directory.next_position, name.link.position + 1);
  }

  // Puts the name at the end of its directory.
  void AddName(Name name) {
    const Seen& directory = *Find(name.directory);
    name.link.position = std::max(directory.next_position, directory.inode.next_position);
    PutLink(findings_.mends, name.directory, name.link);
    Count(name);
    Seen& named = *Find(name.link.inode);
    if (named.names <= 1) named.name = std::move(name);
  }

  void CheckTree() {
    std::vector<NodeId> strays;
    for (auto& [start, ignored] : seen_) {
      std::set<NodeId> climbed;
      NodeId node = start;
      while (!Find(node)->reachable && Find(node)->names > 0 && climbed.insert(node).second) {
        node = Find(node)->name.directory;
      }
      Seen& top = *Find(node);
      const bool deleted = top.names == 0 && top.inode.links == 0 && top.entries == 0;
      if (!top.reachable && !deleted) strays.push_back(node);
      top.reachable = !deleted;
      for (const NodeId below : climbed) Find(below)->reachable = true;
    }
    for (const NodeId node : strays) Rescue(node);
  }

  void Rescue(NodeId node) {
    Seen& seen = *Find(node);
    if (S_ISLNK(seen.inode.mode) && !seen.has_target) return;
    if (seen.names > 0) {  // A directory that lies inside itself.
      DeleteLink(findings_.mends, seen.name.directory, seen.name.link);
      Count(seen.name, -1);
    }
    if (lost_and_found_ == 0) lost_and_found_ = MakeLostAndFound();
    seen.names = 1;
    AddName({lost_and_found_, {node, seen.inode.mode & S_IFMT, 0, fmt::format("#{}", node)}});
    Report(node, "has no name", "give it this one");
  }

  // Always a new directory, so that nothing in it is overwritten and only we can enter it.
  NodeId MakeLostAndFound() {
    std::string name = "lost+found";
    for (int number = 2; index_.Get(Key(Table::kEntry, kRootNode, name)).ok(); ++number) {
      name = fmt::format("lost+found.{}", number);
    }
    const NodeId node = std::max(settings_[Setting::kNextInode], seen_.rbegin()->first + 1);
    seen_[node] = {
        .inode = NewInode(S_IFDIR | 0700, geteuid(), getegid(), 0), .remade = true, .names = 1};
    AddName({kRootNode, {node, S_IFDIR, 0, name}});
    return node;
  }

  void CheckInode(NodeId node, const Seen& seen) {
    Inode right = seen.inode;
    const bool named = seen.names > 0 || node == kRootNode;
    right.links = named && S_ISDIR(right.mode) ? 2 + seen.subdirectories : seen.names;
    if (seen.has_xattrs) right.flags |= Inode::kHasXattrs;
    if (S_ISDIR(right.mode) && named) {
      right.size = seen.entries;
      right.parent = node == kRootNode ? kRootNode : seen.name.directory;
      right.next_position = std::max(right.next_position, seen.next_position);
    }
    // A deleted file's chunks go first, in steps.
    if (named || seen.stored > right.stored) right.stored = seen.stored;
    if (right.stored < seen.inode.stored) right.flags |= Inode::kLostChunks;

    if (seen.remade || EncodeInode(right) != EncodeInode(seen.inode)) {
      findings_.mends.Put(Key(Table::kInode, node), EncodeInode(right));
      if (!seen.remade) Report(node, "its counts do not match what is there", kRecount);
    }
    if (seen.orphan == named) {
      findings_.mends.changes.emplace_back(Key(Table::kOrphan, node),
                                           named ? std::nullopt : std::optional<std::string>(""));
      Report(node, "its record of deletion is wrong", kRecount);
    }
    if (!named) return;
    if ((right.flags & Inode::kLostChunks) != 0) Report(node, "parts of its data are lost", "");
    ++(S_ISDIR(right.mode) ? findings_.report.directories : findings_.report.files);
  }

  void CheckTotals() {
    Batch& mends = findings_.mends;
    const size_t before = mends.changes.size();
    blocks_.Mend(mends);
    if (mends.changes.size() > before) Report(0, "the map of used blocks is wrong", kRecount);

    const auto expect = [&](Setting setting, uint64_t right) {
      if (settings_[setting] == right) return;
      mends.Put(Key(setting), EncodeNumber(right));
      Report(0, "the volume's totals are wrong", kRecount);
    };
    expect(Setting::kInodeCount, seen_.size());
    expect(Setting::kNextInode,
           std::max(settings_[Setting::kNextInode], seen_.rbegin()->first + 1));
    if (settings_[Setting::kCompression] > static_cast<uint64_t>(Compression::kZstd)) {
      expect(Setting::kCompression, 0);
    }
    // The next mount then gives back the space of blocks that have lost their owner.
    if (!mends.changes.empty()) mends.Put(Key(Setting::kInUse), EncodeNumber(1));

    for (const auto& [node, name, what, remedy] : complaints_) {
      std::filesystem::path path = node != 0 ? PathOf(node) : "";
      if (!name.empty()) path /= name;
      findings_.report.problems.push_back({path, what, remedy});
    }
  }

  std::string PathOf(NodeId node) {
    std::string path;
    for (; node != kRootNode; node = Find(node)->name.directory) {
      if (Find(node)->names == 0) return fmt::format("(inode {}){}", node, path);
      path.insert(0, "/" + Find(node)->name.link.name);
    }
    return path.empty() ? "/" : path;
  }

  Index& index_;
  DataFile& data_;
  const AlignedBuffer image_{kChunkSize};
  std::map<NodeId, Seen> seen_;
  std::map<Setting, uint64_t> settings_;
  BlockAudit blocks_;
  std::vector<DamagedChunk> damaged_;
  std::vector<Name> unlisted_;
  std::set<std::pair<NodeId, std::string>> refused_;
  NodeId lost_and_found_ = 0;
  std::set<Complaint> complaints_;
  Findings findings_;
};

}  // namespace

Findings Audit(Index& index, DataFile& data) { return Auditor(index, data).Run(); }

}  // namespace truce::volume
