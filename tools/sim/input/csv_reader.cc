// One column of a table. Its cells are all numbers, or else they are keys of any spelling.

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <xxhash.h>

#include <algorithm>
#include <deque>
#include <map>

#include "tools/sim/input/line_reader.h"
#include "tools/sim/input/page_words.h"
#include "tools/sim/input/reference_reader.h"

namespace truce::sim {
namespace {

// This many rows are sampled, to find the headings and to decide whether cells are numbers.
constexpr size_t kSampleRows = 100;
constexpr size_t kRowsABatch = 4096;
constexpr size_t kMostColumns = 16384;

bool IsRemark(std::string_view line) { return line.empty() || line == "*" || StartsComment(line); }

// Picks the delimiter that occurs, outside quotes, on the most lines. A comma loses a tie, because
// it may be a decimal comma.
char GuessDelimiter(std::string_view sample) {
  if (sample.starts_with("sep=") && sample.size() > 4) return sample[4];
  constexpr std::string_view kDelimiters = "\t;|,";
  std::map<char, int> lines_with;
  std::string seen;
  bool quoted = false;
  bool remark = sample.starts_with('#');
  for (size_t i = 0; i < sample.size(); ++i) {
    const char c = sample[i];
    if (c == '\n' || c == '\r') {
      seen.clear();
      quoted = false;
      remark = sample.substr(i + 1).starts_with('#');
    }
    if (c == '"') quoted = !quoted;
    if (quoted || remark || kDelimiters.find(c) == std::string_view::npos) continue;
    if (seen.find(c) == std::string::npos) ++lines_with[seen.append(1, c).back()];
  }
  if (lines_with.empty()) return ' ';
  return std::ranges::max(kDelimiters, {}, [&](char c) { return lines_with[c]; });
}

// "1,000", "1 000" or "1'000" without its separators. Any other cell is returned as it is.
std::string WithoutThousands(std::string_view cell, bool dots_too) {
  for (const absl::string_view separator : {",", ".", "'", " ", "\u00a0", "\u202f", "\u2019"}) {
    if (separator == "." && !dots_too) continue;
    const std::string text(cell);
    const std::vector<absl::string_view> groups = absl::StrSplit(text, separator);
    const auto is_group = [&](const absl::string_view& group) {
      const bool fits = &group == groups.data()
                            ? !group.empty() && group.size() <= 3 && group[0] != '0'
                            : group.size() == 3;
      return fits && std::ranges::all_of(group, absl::ascii_isdigit);
    };
    if (groups.size() > 1 && std::ranges::all_of(groups, is_group))
      return absl::StrJoin(groups, "");
  }
  return std::string(cell);
}

bool HasDigit(std::string_view cell) { return std::ranges::any_of(cell, absl::ascii_isdigit); }

struct CsvRow {
  int64_t line = 0;
  std::vector<std::string> cells;
};

class RowReader {
 public:
  RowReader(std::unique_ptr<Input> input, char delimiter)
      : lines_(std::move(input)), delimiter_(delimiter) {}

  // Skips comments and empty rows. False at the end.
  absl::StatusOr<bool> Next(CsvRow& row) {
    while (true) {
      TRUCE_ASSIGN_OR_RETURN(const auto line, lines_.Next());
      if (!line) return false;
      if (IsRemark(Trimmed(*line)) || (lines_.number() == 1 && line->starts_with("sep="))) continue;
      row.line = lines_.number();
      TRUCE_RETURN_IF_ERROR(Split(*line, row));
      if (!std::ranges::all_of(row.cells, &std::string::empty)) return true;
    }
  }

 private:
  absl::Status Split(std::string_view text, CsvRow& row) {
    row.cells.clear();
    for (size_t end = 0; end != std::string_view::npos; text.remove_prefix(end + 1)) {
      if (row.cells.size() == kMostColumns) {
        return Error("line {} has more than {} columns", row.line, kMostColumns);
      }
      std::string& cell = row.cells.emplace_back();
      while (text.starts_with(' ')) text.remove_prefix(1);
      if (text.starts_with('"')) TRUCE_RETURN_IF_ERROR(TakeQuoted(text, cell, row.line));
      end = text.find(delimiter_);
      cell = std::string(Trimmed(cell.append(text.substr(0, end))));
    }
    return absl::OkStatus();
  }

  // A quoted cell may go on over several lines.
  absl::Status TakeQuoted(std::string_view& text, std::string& cell, int64_t first_line) {
    text.remove_prefix(1);
    while (cell.size() < LineReader::kLongestLine) {
      const size_t quote = text.find('"');
      cell += text.substr(0, quote);
      if (quote == std::string_view::npos) {
        TRUCE_ASSIGN_OR_RETURN(const auto line, lines_.Next());
        if (!line) break;
        text = *line;
        cell += '\n';
        continue;
      }
      text.remove_prefix(quote + 1);
      if (!text.starts_with('"')) return absl::OkStatus();
      text.remove_prefix(1);
      cell += '"';
    }
    return Error("line {}: a quote is never closed", first_line);
  }

  LineReader lines_;
  char delimiter_;
};

class CsvReader final : public ReferenceReader {
 public:
  CsvReader(RowReader rows, ReadOptions options)
      : rows_(std::move(rows)), options_(std::move(options)) {}

  absl::Status Start() {
    for (CsvRow row; sample_.size() < kSampleRows; sample_.push_back(row)) {
      TRUCE_ASSIGN_OR_RETURN(const bool found, rows_.Next(row));
      if (!found) break;
    }
    if (sample_.empty()) return absl::OkStatus();
    const std::optional<size_t> number = ParseDigits<size_t>(options_.column);
    if (number == 0) return Error("columns count from 1, so there is no column 0");
    if (number) column_ = *number - 1;
    if (!number) TRUCE_RETURN_IF_ERROR(SkipToHeading());

    std::vector<std::string_view> cells;
    for (const CsvRow& row : sample_) cells.push_back(CellOf(row));
    options_.hex |= LooksHexadecimal(cells);
    // In "1.000" the dot divides thousands only if no cell has decimals, as "1.5" or "7.0" has.
    dots_divide_thousands_ = std::ranges::all_of(cells, [](std::string_view cell) {
      return WithoutThousands(cell, true).find('.') == std::string::npos || !HasDigit(cell);
    });
    const auto is_number = [&](std::string_view cell) { return NumberIn(cell).has_value(); };
    numbers_ = std::ranges::count_if(cells, is_number) * 2 >= std::ssize(cells);
    if (!numbers_ && options_.page_size != 1) {
      return Error("its pages are not numbers, so --page-size cannot divide them");
    }
    if (number) {
      for (size_t rows = HeadingRows(cells); rows > 0; --rows) sample_.pop_front();
    }
    return absl::OkStatus();
  }

  absl::Status Read(std::vector<Reference>& batch) override {
    for (; !sample_.empty(); sample_.pop_front()) TRUCE_RETURN_IF_ERROR(Take(sample_[0], batch));
    CsvRow row;
    for (size_t i = 0; i < kRowsABatch; ++i) {
      TRUCE_ASSIGN_OR_RETURN(const bool found, rows_.Next(row));
      if (!found) break;
      TRUCE_RETURN_IF_ERROR(Take(row, batch));
    }
    return absl::OkStatus();
  }

  std::string NameOf(uint64_t page) const override {
    const auto name = names_.find(page);
    return name != names_.end() ? name->second : std::to_string(page);
  }

 private:
  absl::Status SkipToHeading() {
    std::string headings;
    for (const std::string& cell : sample_.front().cells) {
      if (headings.size() < 200) headings += (headings.empty() ? "" : ", ") + QuotedWord(cell);
    }
    while (!sample_.empty()) {
      const CsvRow row = std::move(sample_.front());
      sample_.pop_front();
      for (column_ = 0; column_ < row.cells.size(); ++column_) {
        if (absl::EqualsIgnoreCase(row.cells[column_], options_.column)) return absl::OkStatus();
      }
    }
    return Error("it has no column {}; its first row is {}", QuotedWord(options_.column), headings);
  }

  // How many of the first `cells` of the column are titles and headings. Headings can be recognised
  // only if the pages below them are numbers, letters, or keys that all contain a digit.
  size_t HeadingRows(const std::vector<std::string_view>& cells) const {
    const auto is_word = [&](std::string_view cell) {
      return !NumberIn(cell) && !ParsePageName(cell);
    };
    if (!is_word(cells[0])) return 0;
    if (numbers_) {
      const auto is_heading = [&](std::string_view cell) {
        return is_word(cell) && !cell.starts_with('#');
      };
      return std::find_if_not(cells.begin() + 1, cells.end(), is_heading) - cells.begin();
    }
    if (cells.size() > 1 && ParsePageName(cells[1])) return 1;
    return !HasDigit(cells[0]) && std::all_of(cells.begin() + 1, cells.end(), HasDigit) ? 1 : 0;
  }

  std::string_view CellOf(const CsvRow& row) const {
    return column_ < row.cells.size() ? row.cells[column_] : std::string_view();
  }

  std::optional<uint64_t> NumberIn(std::string_view cell) const {
    if (const auto plain = ParsePageNumber(cell, options_.hex)) return plain;
    return ParsePageNumber(WithoutThousands(cell, dots_divide_thousands_), options_.hex);
  }

  absl::Status Take(const CsvRow& row, std::vector<Reference>& batch) {
    const std::string_view cell = CellOf(row);
    if (cell.empty()) return Error("line {}: there is nothing in column {}", row.line, column_ + 1);
    if (!numbers_) {
      batch.push_back({XXH3_64bits(cell.data(), cell.size())});
      if (options_.keep_names) names_.try_emplace(batch.back().page, cell);
      return absl::OkStatus();
    }
    const std::optional<uint64_t> number = NumberIn(cell);
    if (!number) return Error("line {}: {}", row.line, WhyNotPageNumber(cell, options_.hex));
    batch.push_back({*number / options_.page_size});
    return absl::OkStatus();
  }

  RowReader rows_;
  ReadOptions options_;
  std::deque<CsvRow> sample_;  // Read, and not yet passed on.
  size_t column_ = 0;
  bool numbers_ = true;
  bool dots_divide_thousands_ = false;
  std::map<uint64_t, std::string> names_;
};

}  // namespace

ReaderOrError OpenCsv(std::unique_ptr<Input> input, const ReadOptions& options) {
  TRUCE_ASSIGN_OR_RETURN(const std::string_view sample, input->Peek(kSampleSize));
  const char delimiter = GuessDelimiter(sample.substr(0, kSampleSize));
  auto reader = std::make_unique<CsvReader>(RowReader(std::move(input), delimiter), options);
  TRUCE_RETURN_IF_ERROR(reader->Start());
  return reader;
}

}  // namespace truce::sim
