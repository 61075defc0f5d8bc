#include "fs/store/volume/check/audit.h"

#include <algorithm>
#include <bit>
#include <map>

#include "fs/store/volume/check/block_audit.h"
#include "fs/store/volume/check/name_audit.h"
#include "fs/store/volume/data/chunk_reader.h"

namespace truce::volume {
namespace {

constexpr const char* kRecount = "correct it";

class Auditor {
 public:
  Auditor(Index& index, DataFile& data) : index_(index), data_(data) {}

  Findings Run() && {
    index_.ScanPastDamage([this](std::string_view key, std::string_view value) {
      const Result<ParsedKey> parsed = ParseKey(key);
      if (!parsed.ok() || !CheckRecord(*parsed, value)) {
        findings_.repairs.Delete(std::string(key));
        inodes_.Report(0, "a record is malformed or belongs to nothing", "delete it");
      }
      return true;
    });
    CheckDamagedChunks();
    names_.CheckTree(settings_[Setting::kNextInode]);
    for (auto& [node, seen] : inodes_.all()) CheckInode(node, seen);
    CheckTotals();
    findings_.report.problems = inodes_.Problems();
    return std::move(findings_);
  }

 private:
  struct DamagedChunk {
    NodeId file = 0;
    uint64_t number = 0;
    Chunk chunk;
  };

  // False if the record is malformed or belongs to nothing, and should be deleted.
  bool CheckRecord(const ParsedKey& key, std::string_view value) {
    AuditedInode* const seen = inodes_.Find(key.id);
    const auto id = static_cast<int64_t>(key.id);
    const Result<uint64_t> number = DecodeNumber(value);
    switch (key.table) {
      case Table::kChunk:
        return CheckChunk(key, DecodeChunk(value));
      case Table::kEntry:
        return names_.CheckEntry(key.id, DecodeEntry(key.name, value));
      case Table::kListing:
        return names_.CheckListing(key.id, DecodeListing(key.number, value));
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
    AuditedInode* const file = chunk.ok() ? inodes_.Require(key.id, S_IFREG) : nullptr;
    if (file == nullptr) return false;
    const int64_t start = static_cast<int64_t>(key.number) * kChunkSize;
    const int64_t length = chunk->layout == Chunk::Layout::kPlain
                               ? std::bit_width(chunk->present) * kBlockSize
                               : chunk->length;
    const bool has_data = chunk->Footprint() > 0;
    if (file->remade && has_data) file->inode.size = start + length;
    if (start >= file->inode.size && has_data) return false;
    file->reserved += std::popcount(chunk->reserved);
    if (!has_data) return true;

    file->stored += chunk->Footprint();
    findings_.report.verified += Bytes(chunk->Footprint());
    if (!ChunkReader::Read(data_, *chunk, 0, {image_.data(), kChunkSize}).ok()) {
      damaged_.push_back({key.id, key.number, *chunk});
    } else if (!blocks_.Claim(*chunk)) {
      inodes_.Report(key.id, "shares blocks with another file: copy the files out of this volume",
                     "");
    }
    return true;
  }

  // A damaged chunk keeps its blocks, since they may be readable later, unless an intact chunk has
  // them too.
  void CheckDamagedChunks() {
    std::map<NodeId, std::vector<uint64_t>> by_file;
    for (const auto& [file, number, chunk] : damaged_) {
      if (!blocks_.Claim(chunk)) {
        findings_.repairs.Delete(Key(Table::kChunk, file, number));
        inodes_.Find(file)->stored -= chunk.Footprint();
        inodes_.Find(file)->reserved -= std::popcount(chunk.reserved);
      } else if (inodes_.Find(file)->inode.links > 0) {
        by_file[file].push_back(number);
      }
    }
    for (const auto& [file, numbers] : by_file) {
      inodes_.Report(
          file,
          fmt::format("data is damaged in {} of its 128 KiB chunks, the first at offset {}",
                      numbers.size(), numbers.front() * kChunkSize),
          "");
    }
  }

  void CheckInode(NodeId node, const AuditedInode& seen) {
    Inode right = seen.inode;
    const bool named = seen.names > 0 || node == kRootNode;
    right.links = named && S_ISDIR(right.mode) ? 2 + seen.subdirectories : seen.names;
    if (seen.has_xattrs) right.flags |= Inode::kHasXattrs;
    if (S_ISDIR(right.mode) && named) {
      right.size = seen.entries;
      right.parent = node == kRootNode ? kRootNode : seen.name.directory;
      right.next_position = std::max(right.next_position, seen.next_position);
    }
    // A deleted file's chunks are purged in steps before its inode, so its counts may rightly
    // be high.
    if (named || seen.stored > right.stored) right.stored = seen.stored;
    if (named || seen.reserved > right.reserved) right.reserved = seen.reserved;
    if (right.stored < seen.inode.stored) right.flags |= Inode::kLostChunks;

    if (seen.remade || EncodeInode(right) != EncodeInode(seen.inode)) {
      findings_.repairs.Put(Key(Table::kInode, node), EncodeInode(right));
      if (!seen.remade) inodes_.Report(node, "its counts do not match what is there", kRecount);
    }
    if (seen.orphan == named) {
      findings_.repairs.changes.emplace_back(Key(Table::kOrphan, node),
                                             named ? std::nullopt : std::optional<std::string>(""));
      inodes_.Report(node, "its record of deletion is wrong", kRecount);
    }
    if (!named) return;
    if ((right.flags & Inode::kLostChunks) != 0)
      inodes_.Report(node, "parts of its data are lost", "");
    ++(S_ISDIR(right.mode) ? findings_.report.directories : findings_.report.files);
  }

  void CheckTotals() {
    Batch& repairs = findings_.repairs;
    const size_t before = repairs.changes.size();
    blocks_.Repair(repairs);
    if (repairs.changes.size() > before)
      inodes_.Report(0, "the map of used blocks is wrong", kRecount);

    const auto expect = [&](Setting setting, uint64_t right) {
      if (settings_[setting] == right) return;
      repairs.Put(Key(setting), EncodeNumber(right));
      inodes_.Report(0, "the volume's totals are wrong", kRecount);
    };
    uint64_t reserved = 0;
    for (const auto& [node, seen] : inodes_.all()) reserved += seen.reserved;
    expect(Setting::kReservedBlocks, reserved);
    expect(Setting::kInodeCount, inodes_.all().size());
    expect(Setting::kNextInode,
           std::max(settings_[Setting::kNextInode], inodes_.all().rbegin()->first + 1));
    if (settings_[Setting::kCompression] > static_cast<uint64_t>(Compression::kZstd)) {
      expect(Setting::kCompression, 0);
    }
    // Mark the volume as not cleanly closed, so that the next mount frees the blocks that have
    // no owner.
    if (!repairs.changes.empty()) repairs.Put(Key(Setting::kInUse), EncodeNumber(1));
  }

  Index& index_;
  DataFile& data_;
  const AlignedBuffer image_{kChunkSize};
  std::map<Setting, uint64_t> settings_;
  BlockAudit blocks_;
  std::vector<DamagedChunk> damaged_;
  Findings findings_;
  InodeAudit inodes_{index_};
  NameAudit names_{index_, inodes_, findings_.repairs};
};

}  // namespace

Findings Audit(Index& index, DataFile& data) { return Auditor(index, data).Run(); }

}  // namespace truce::volume
