// A record has 24 bytes, little-endian: a 32-bit time, a 64-bit object, its 32-bit size, and the
// 64-bit position of its next use, or -1. Each object counts as one page.

#include <endian.h>

#include <cstring>

#include "tools/sim/input/reference_reader.h"

namespace truce::sim {
namespace {

constexpr size_t kOracleRecord = 24;
constexpr size_t kObjectOffset = 4;
constexpr size_t kNextUseOffset = 16;

uint64_t LittleEndianAt(std::string_view bytes, size_t offset) {
  uint64_t value = 0;
  std::memcpy(&value, bytes.data() + offset, sizeof value);
  return le64toh(value);
}

class OracleReader final : public ReferenceReader {
 public:
  OracleReader(std::unique_ptr<Input> input, uint64_t page_size)
      : input_(std::move(input)), page_size_(page_size) {}

  absl::Status Read(std::vector<Reference>& batch) override {
    TRUCE_ASSIGN_OR_RETURN(std::string_view bytes, input_->Peek(kOracleRecord));
    if (!bytes.empty() && bytes.size() < kOracleRecord) {
      return Error("record {} is cut short: it has {} of oracleGeneral's {} bytes", records_ + 1,
                   bytes.size(), kOracleRecord);
    }
    for (; bytes.size() >= kOracleRecord; bytes.remove_prefix(kOracleRecord)) {
      batch.push_back({LittleEndianAt(bytes, kObjectOffset) / page_size_});
      input_->Consume(kOracleRecord);
      ++records_;
    }
    return absl::OkStatus();
  }

 private:
  std::unique_ptr<Input> input_;
  uint64_t page_size_;
  int64_t records_ = 0;
};

}  // namespace

ReaderOrError OpenOracle(std::unique_ptr<Input> input, const ReadOptions& options) {
  return std::make_unique<OracleReader>(std::move(input), options.page_size);
}

// Checks that each record's next-use field holds a plausible position. That is never true of text,
// and rarely of other binary data.
bool LooksLikeOracle(std::string_view sample) {
  constexpr uint64_t kLongestTrace = uint64_t{1} << 36;
  if (sample.size() < kOracleRecord || sample.find_first_not_of('\0') == std::string_view::npos) {
    return false;
  }
  for (; sample.size() >= kOracleRecord; sample.remove_prefix(kOracleRecord)) {
    const uint64_t next_use = LittleEndianAt(sample, kNextUseOffset);
    if (next_use > kLongestTrace && next_use != UINT64_MAX && next_use != INT64_MAX) return false;
  }
  return true;
}

}  // namespace truce::sim
