// A reference string, read a piece at a time.

#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "tools/sim/input/input.h"

namespace truce::sim {

struct Reference {
  uint64_t page = 0;
  bool write = false;

  bool operator==(const Reference&) const = default;
};

struct ReadOptions {
  // Each number in the trace is divided by this, which turns addresses into pages.
  uint64_t page_size = 1;
  // Numbers are hexadecimal, even without 0x.
  bool hex = false;
  // The heading of a table's column, or its number from 1.
  std::string column;
  // Remember how the trace spells each page, for NameOf. That costs memory.
  bool keep_names = false;
};

class ReferenceReader {
 public:
  virtual ~ReferenceReader() = default;

  // Adds some references to `batch`, and none only at the end.
  virtual absl::Status Read(std::vector<Reference>& batch) = 0;
  // A page as the trace spells it.
  virtual std::string NameOf(uint64_t page) const { return std::to_string(page); }
  // A warning if the trace may have been misread, such as a table taken for a list. Else empty.
  virtual std::string FormatWarning() const { return ""; }
};

using ReaderOrError = absl::StatusOr<std::unique_ptr<ReferenceReader>>;

// How much of a trace is looked at to tell what it is.
inline constexpr size_t kSampleSize = 1 << 14;

// Pages between commas, spaces or line ends.
ReaderOrError OpenText(std::unique_ptr<Input> input, const ReadOptions& options);
// One column of a table.
ReaderOrError OpenCsv(std::unique_ptr<Input> input, const ReadOptions& options);
// libCacheSim's oracleGeneral.
ReaderOrError OpenOracle(std::unique_ptr<Input> input, const ReadOptions& options);
bool LooksLikeOracle(std::string_view sample);

}  // namespace truce::sim
