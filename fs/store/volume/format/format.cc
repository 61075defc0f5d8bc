#include "fs/store/volume/format/format.h"

#include <sys/sysmacros.h>
#include <xxhash.h>

#include <bit>
#include <limits>

#include "fs/store/arguments.h"
#include "fs/store/buffers.h"

namespace truce::volume {
namespace {

constexpr Errno kMalformed(EIO);
constexpr int64_t kLargest = std::numeric_limits<int64_t>::max();
constexpr int64_t kLastAddress = kLargest / kBlockSize - 1;
constexpr int kTypeShift = 12;
// Added to a chunk's layout if a mask of reserved blocks follows.
constexpr uint64_t kHasReservedBlocks = 4;

class Writer {
 public:
  Writer& Number(uint64_t number) {
    for (; number >= 0x80; number >>= 7) out_ += static_cast<char>(number | 0x80);
    out_ += static_cast<char>(number);
    return *this;
  }
  Writer& Signed(int64_t number) {
    return Number(static_cast<uint64_t>(number) << 1 ^ static_cast<uint64_t>(number >> 63));
  }
  Writer& Time(timespec time) { return Signed(time.tv_sec).Number(time.tv_nsec); }
  Writer& BigEndian(uint64_t number, int bytes) {
    while (bytes-- > 0) out_ += static_cast<char>(number >> (8 * bytes));
    return *this;
  }
  Writer& Text(std::string_view text) {
    out_ += text;
    return *this;
  }
  std::string Take() { return std::move(out_); }

 private:
  std::string out_;
};

// Returns zeros after the first decoding error, which Finish then reports.
class Reader {
 public:
  explicit Reader(std::string_view in) : in_(in) {}

  template <typename T = uint64_t>
  T Number(T most = std::numeric_limits<T>::max()) {
    uint64_t number = 0;
    for (int shift = 0; Require(shift < 64); shift += 7) {
      const uint64_t byte = BigEndian(1);
      number |= (byte & 0x7f) << shift;
      if (byte < 0x80) break;
    }
    return Require(number <= static_cast<uint64_t>(most)) ? static_cast<T>(number) : T{};
  }
  int64_t Signed() {
    const uint64_t folded = Number();
    return static_cast<int64_t>(folded >> 1 ^ -(folded & 1));
  }
  timespec Time() { return {Signed(), Number<int64_t>(999'999'999)}; }
  uint64_t BigEndian(size_t bytes) {
    if (!Require(in_.size() >= bytes)) return 0;
    uint64_t number = 0;
    for (const char byte : in_.substr(0, bytes)) number = number << 8 | static_cast<uint8_t>(byte);
    in_.remove_prefix(bytes);
    return number;
  }
  bool AtEnd() const { return in_.empty(); }
  std::string_view Rest() { return std::exchange(in_, {}); }

  bool Require(bool condition) { return ok_ = ok_ && condition; }
  template <typename T>
  Result<T> Finish(T value) {
    if (!Require(in_.empty())) return kMalformed;
    return value;
  }

 private:
  std::string_view in_;
  bool ok_ = true;
};

bool IsFileType(mode_t mode) {
  return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISFIFO(mode) || S_ISSOCK(mode) ||
         S_ISCHR(mode) || S_ISBLK(mode);
}

Link ReadInodeAndType(Reader& in) {
  Link link{.inode = in.Number(), .type = in.Number<mode_t>(S_IFMT >> kTypeShift) << kTypeShift};
  in.Require(link.inode > kRootNode && IsFileType(link.type));
  return link;
}

Result<Link> FinishLink(Reader& in, Link link) {
  in.Require(link.position >= kFirstPosition && link.position < kLargest);
  in.Require(CheckName(link.name).ok());
  return in.Finish(std::move(link));
}

}  // namespace

std::string Key(Table table) { return {static_cast<char>(table)}; }
std::string Key(Table table, uint64_t id) { return Key(table, id, std::string_view()); }
std::string Key(Setting setting) { return Key(Table::kVolume, static_cast<uint64_t>(setting)); }

std::string Key(Table table, uint64_t id, uint64_t number) {
  return Key(table, id, Writer().BigEndian(number, 8).Take());
}

std::string Key(Table table, uint64_t id, std::string_view name) {
  return Writer().Text(Key(table)).BigEndian(id, 8).Text(name).Take();
}

Result<ParsedKey> ParseKey(std::string_view key) {
  Reader in(key);
  ParsedKey parsed{.table = static_cast<Table>(in.BigEndian(1)), .id = in.BigEndian(8)};
  switch (parsed.table) {
    case Table::kChunk:
      parsed.number = in.BigEndian(8);
      in.Require(parsed.number <= kLargest / kChunkSize);
      return in.Finish(parsed);
    case Table::kListing:
      parsed.number = in.BigEndian(8);
      return in.Finish(parsed);
    case Table::kEntry:
    case Table::kXattr:
      parsed.name = in.Rest();
      return in.Finish(parsed);
    case Table::kGarbage:
      in.Require(parsed.id <= kLastAddress);
      return in.Finish(parsed);
    case Table::kZone:
      in.Require(parsed.id < kLastAddress / kBlocksPerZone);
      return in.Finish(parsed);
    case Table::kInode:
    case Table::kOrphan:
    case Table::kTarget:
    case Table::kVolume:
      return in.Finish(parsed);
  }
  return kMalformed;
}

uint32_t ChecksumOf(const char* block) {
  return static_cast<uint32_t>(XXH3_64bits(block, kBlockSize));
}

uint32_t Chunk::Covered() const {
  return layout == Layout::kPlain ? present : SlotMask(0, RoundUp(length, kBlockSize) / kBlockSize);
}

const Block* Chunk::BlockAt(int slot) const {
  if ((present >> slot & 1) == 0) return nullptr;
  return &blocks[std::popcount(present & SlotMask(0, slot))];
}

std::string EncodeNumber(uint64_t number) { return Writer().Number(number).Take(); }

Result<uint64_t> DecodeNumber(std::string_view value) {
  Reader in(value);
  return in.Finish(in.Number());
}

std::string EncodeInode(const Inode& inode) {
  Writer out;
  out.Number(inode.mode).Number(inode.flags).Number(inode.uid).Number(inode.gid);
  out.Number(inode.links).Number(major(inode.device)).Number(minor(inode.device));
  out.Number(inode.size).Number(inode.stored);
  out.Time(inode.atime).Time(inode.mtime).Time(inode.ctime).Time(inode.birth);
  out.Number(inode.parent).Number(inode.next_position);
  if (inode.chattr_flags != 0 || inode.reserved != 0)
    out.Number(inode.chattr_flags).Number(inode.reserved);
  return out.Take();
}

Result<Inode> DecodeInode(std::string_view value) {
  Reader in(value);
  Inode inode;
  inode.mode = in.Number<uint32_t>(S_IFMT | ALLPERMS);
  inode.flags = in.Number<uint32_t>(Inode::kHasXattrs | Inode::kLostChunks);
  for (uint32_t* field : {&inode.uid, &inode.gid, &inode.links}) *field = in.Number<uint32_t>();
  const auto device_major = in.Number<uint32_t>();
  inode.device = makedev(device_major, in.Number<uint32_t>());
  inode.size = in.Number<int64_t>();
  inode.stored = in.Number<int64_t>();
  for (timespec* time : {&inode.atime, &inode.mtime, &inode.ctime, &inode.birth}) *time = in.Time();
  inode.parent = in.Number();
  inode.next_position = in.Number<uint64_t>(kLargest);
  if (!in.AtEnd()) {
    inode.chattr_flags = in.Number<uint32_t>();
    inode.reserved = in.Number(kLastAddress);
  }
  in.Require(IsFileType(inode.mode));
  return in.Finish(inode);
}

std::string EncodeEntry(const Link& link) {
  return Writer().Number(link.inode).Number(link.type >> kTypeShift).Number(link.position).Take();
}

Result<Link> DecodeEntry(std::string_view name, std::string_view value) {
  Reader in(value);
  Link link = ReadInodeAndType(in);
  link.position = in.Number();
  link.name = name;
  return FinishLink(in, std::move(link));
}

std::string EncodeListing(const Link& link) {
  return Writer().Number(link.inode).Number(link.type >> kTypeShift).Text(link.name).Take();
}

Result<Link> DecodeListing(uint64_t position, std::string_view value) {
  Reader in(value);
  Link link = ReadInodeAndType(in);
  link.position = position;
  link.name = in.Rest();
  return FinishLink(in, std::move(link));
}

std::string EncodeChunk(const Chunk& chunk) {
  Writer out;
  out.Number(static_cast<uint64_t>(chunk.layout) + (chunk.reserved != 0 ? kHasReservedBlocks : 0));
  if (chunk.reserved != 0) out.Number(chunk.reserved);
  if (chunk.layout == Chunk::Layout::kPlain) {
    out.Number(chunk.present);
  } else {
    out.Number(static_cast<uint64_t>(chunk.compression)).Number(chunk.length);
  }
  if (chunk.layout == Chunk::Layout::kPacked) out.Number(chunk.packed_size);
  int64_t previous = 0;
  for (const Block& block : chunk.blocks) {
    out.Signed(block.address - std::exchange(previous, block.address)).BigEndian(block.checksum, 4);
  }
  return out.Text(chunk.bytes).Take();
}

Result<Chunk> DecodeChunk(std::string_view value) {
  Reader in(value);
  Chunk chunk;
  const uint64_t kind = in.Number(2 * kHasReservedBlocks - 1);
  chunk.layout = static_cast<Chunk::Layout>(kind % kHasReservedBlocks);
  in.Require(chunk.layout <= Chunk::Layout::kPacked);
  if (kind >= kHasReservedBlocks) chunk.reserved = in.Number<uint32_t>();
  if (chunk.layout == Chunk::Layout::kPlain) {
    chunk.present = in.Number<uint32_t>();
    chunk.blocks.resize(std::popcount(chunk.present));
  } else {
    chunk.compression = in.Number(Compression::kZstd);
    chunk.length = in.Number(kChunkSize);
  }
  if (chunk.layout == Chunk::Layout::kInline) chunk.bytes = in.Rest();
  if (chunk.layout == Chunk::Layout::kPacked) {
    chunk.packed_size = in.Number(kChunkSize);
    chunk.blocks.resize(RoundUp(chunk.packed_size, kBlockSize) / kBlockSize);
  }
  int64_t address = 0;
  for (Block& block : chunk.blocks) {
    const int64_t step = in.Signed();
    if (in.Require(step >= -address && step <= kLastAddress - address)) address += step;
    block = {address, static_cast<uint32_t>(in.BigEndian(4))};
  }
  in.Require(!chunk.empty() && (chunk.Footprint() > 0) == (chunk.Covered() != 0));
  in.Require((chunk.reserved & chunk.Covered()) == 0);
  return in.Finish(std::move(chunk));
}

std::string EncodeZone(const Zone& zone) {
  std::string out(zone.size() / 8, '\0');
  for (size_t block = 0; block < zone.size(); ++block) {
    out[block / 8] = static_cast<char>(out[block / 8] | int{zone[block]} << block % 8);
  }
  return out;
}

Result<Zone> DecodeZone(std::string_view value) {
  Zone zone;
  if (value.size() != zone.size() / 8) return kMalformed;
  for (size_t block = 0; block < zone.size(); ++block) {
    zone[block] = (value[block / 8] >> block % 8 & 1) != 0;
  }
  return zone;
}

}  // namespace truce::volume
