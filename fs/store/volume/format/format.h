// The keys and records of a volume's index. docs/volume-format.md defines them, and every later
// release has to read what this one writes.

#pragma once

#include <bitset>
#include <string>
#include <string_view>
#include <vector>

#include "fs/store/options.h"
#include "fs/store/store.h"

namespace truce::volume {

inline constexpr int kFormatVersion = 2;

inline constexpr int64_t kBlockSize = 4096;
inline constexpr int kBlocksPerChunk = 32;
inline constexpr int64_t kChunkSize = kBlocksPerChunk * kBlockSize;
inline constexpr int64_t kBlocksPerZone = 1024;
// Listing offsets 1 and 2 are those of "." and "..".
inline constexpr uint64_t kFirstPosition = 3;

// A key is a table, an id, and for some tables a name or a second number.
enum class Table : char {
  kChunk = 'C',    // inode, chunk number -> Chunk
  kEntry = 'E',    // directory, name -> Link
  kGarbage = 'G',  // first block -> the count of blocks that no file uses any more
  kInode = 'I',    // inode -> Inode
  kListing = 'L',  // directory, position -> Link
  kOrphan = 'O',   // inode with no name -> nothing
  kTarget = 'T',   // symbolic link -> its text
  kVolume = 'V',   // Setting -> a number
  kXattr = 'X',    // inode, name -> value
  kZone = 'Z',     // zone number -> Zone
};

enum class Setting : uint64_t {
  kNextInode = 1,
  kInodeCount = 2,
  kCompression = 3,
  kInUse = 4,           // 1 from opening for writing until a clean close.
  kReservedBlocks = 5,  // The sum of all inodes' `reserved`.
};

std::string Key(Table table);
std::string Key(Table table, uint64_t id);
std::string Key(Table table, uint64_t id, uint64_t number);
std::string Key(Table table, uint64_t id, std::string_view name);
std::string Key(Setting setting);

struct ParsedKey {
  Table table{};
  uint64_t id = 0;
  uint64_t number = 0;
  std::string_view name;
};
// EIO unless the key has the shape that its table calls for.
Result<ParsedKey> ParseKey(std::string_view key);

struct Inode {
  // A hint that saves lookups: while it is clear, the inode has no xattrs.
  static constexpr uint32_t kHasXattrs = 1;
  // A repair found chunks missing. Where the file has no chunk, it reads as EIO.
  static constexpr uint32_t kLostChunks = 2;

  uint32_t mode = 0;
  uint32_t flags = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t links = 0;
  dev_t device = 0;
  int64_t size = 0;    // For a directory, the number of its entries.
  int64_t stored = 0;  // The sum of its chunks' Footprint().
  timespec atime{};
  timespec mtime{};
  timespec ctime{};
  timespec birth{};
  NodeId parent = 0;           // Of a directory.
  uint64_t next_position = 0;  // Of a directory.
  // The rest is since version 2.
  uint32_t chattr_flags = 0;  // FS_*_FL.
  int64_t reserved = 0;       // The count of blocks that are reserved in its chunks.
};

// One name of an inode, stored twice: under its name (kEntry) and under its position (kListing).
struct Link {
  NodeId inode = 0;
  mode_t type = 0;
  uint64_t position = 0;
  std::string name;

  friend bool operator==(const Link&, const Link&) = default;
};

struct Block {
  int64_t address = 0;  // In blocks from the start of the data file.
  uint32_t checksum = 0;
};

uint32_t ChecksumOf(const char* block);

// Up to kChunkSize bytes of a file. What it does not cover is zeros.
struct Chunk {
  enum class Layout : uint8_t {
    kPlain = 0,   // `blocks` has one block for each bit of `present`.
    kInline = 1,  // `bytes` decodes to the first `length` bytes.
    kPacked = 2,  // The same for the first `packed_size` bytes of `blocks`.
  };

  int64_t Footprint() const { return std::ssize(blocks) * kBlockSize + std::ssize(bytes); }
  // An empty chunk has no record.
  bool empty() const { return Footprint() == 0 && reserved == 0; }
  // One bit for each block of the chunk that is no hole.
  uint32_t Covered() const;
  // For kPlain. Null in a hole.
  const Block* BlockAt(int slot) const;

  Layout layout = Layout::kPlain;
  uint32_t present = 0;
  // One bit for each hole that fallocate has set space aside for. These may lie past the
  // file's end.
  uint32_t reserved = 0;
  Compression compression = Compression::kNone;
  int64_t length = 0;
  int64_t packed_size = 0;
  std::string bytes;
  std::vector<Block> blocks;
};

// The bits from `first` up to `end`, of a chunk's blocks.
constexpr uint32_t SlotMask(int64_t first, int64_t end) {
  return first >= end ? 0 : static_cast<uint32_t>((uint64_t{1} << end) - (uint64_t{1} << first));
}

// Which blocks of a zone belong to a chunk or are garbage.
using Zone = std::bitset<kBlocksPerZone>;

std::string EncodeNumber(uint64_t number);
std::string EncodeInode(const Inode& inode);
std::string EncodeEntry(const Link& link);
std::string EncodeListing(const Link& link);
std::string EncodeChunk(const Chunk& chunk);
std::string EncodeZone(const Zone& zone);

// Each gives EIO for a value that is not well formed.
Result<uint64_t> DecodeNumber(std::string_view value);
Result<Inode> DecodeInode(std::string_view value);
Result<Link> DecodeEntry(std::string_view name, std::string_view value);
Result<Link> DecodeListing(uint64_t position, std::string_view value);
Result<Chunk> DecodeChunk(std::string_view value);
Result<Zone> DecodeZone(std::string_view value);

}  // namespace truce::volume
