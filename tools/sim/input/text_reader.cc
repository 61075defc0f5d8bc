// Reads words, not lines, so that a trace may be one line of any length.

#include <algorithm>
#include <array>

#include "tools/sim/input/page_words.h"
#include "tools/sim/input/reference_reader.h"

namespace truce::sim {
namespace {

constexpr size_t kLongestWord = 64;

constexpr std::array<bool, 256> kEndsWord = [] {
  std::array<bool, 256> ends{};
  for (const unsigned char c : std::string_view(" \t\n\r\v\f\x1A,;|[]\"'#/\xC2\xEF"))
    ends[c] = true;
  return ends;
}();

// Splits text into words, drops comments and counts lines. It keeps its state from one buffer to
// the next.
class WordScanner {
 public:
  // Takes the next word off the front of `text`. Empty if there is none, or if what follows `text`
  // could make it longer.
  std::string_view Next(std::string_view& text, bool more_follows) {
    while (!text.empty()) {
      const char first = text.front();
      size_t size = 1;
      if (first == '\n' || first == '\r') {
        if (first == '\r' || !after_return_) ++line_;
        in_comment_ = false;
      } else if (!in_comment_) {
        if (more_follows && text.size() <= kLongestWord) break;
        in_comment_ = (first == '#' || first == '/') && StartsComment(text);
        size = in_comment_ ? 1 : SeparatorSize(text);
      }
      after_return_ = first == '\r';
      if (size == 0) return TakeWord(text);
      text.remove_prefix(size);
    }
    return {};
  }

  int64_t line() const { return line_; }

 private:
  static size_t SeparatorSize(std::string_view text) {
    if (!kEndsWord[static_cast<unsigned char>(text.front())]) return 0;
    if (text.starts_with("\xC2\xA0")) return 2;      // A no-break space.
    if (text.starts_with("\xEF\xBB\xBF")) return 3;  // The BOM of a concatenated file.
    return std::string_view("#/\xC2\xEF").find(text.front()) == std::string_view::npos ? 1 : 0;
  }

  static std::string_view TakeWord(std::string_view& text) {
    const size_t most = std::min(text.size(), kLongestWord);
    size_t size = 1;
    while (size < most && !kEndsWord[static_cast<unsigned char>(text[size])]) ++size;
    const std::string_view word(text.data(), size);
    text.remove_prefix(size);
    return word;
  }

  int64_t line_ = 1;
  bool in_comment_ = false;
  bool after_return_ = false;
};

bool IsAccessMark(std::string_view word) {
  return word == "R" || word == "W" || word == "r" || word == "w";
}

// The format of a text trace, inferred from its start.
struct TextStyle {
  static TextStyle Of(std::string_view sample, bool hex);

  bool names = false;
  bool hex = false;
  bool marks_come_first = false;
  size_t columns = 0;  // If many lines all have this many words.
};

TextStyle TextStyle::Of(std::string_view sample, bool hex) {
  constexpr size_t kLinesOfATable = 20;
  const bool more_follows = sample.size() == kSampleSize;
  WordScanner scanner;
  std::vector<std::string_view> words;
  std::vector<size_t> widths;
  int64_t line = 0;
  for (std::string_view word; !(word = scanner.Next(sample, more_follows)).empty();) {
    if (word == "*") continue;
    words.push_back(word);
    if (std::exchange(line, scanner.line()) != scanner.line()) widths.push_back(0);
    if (!IsAccessMark(word)) ++widths.back();
  }
  if (words.empty()) return {.hex = hex};

  TextStyle style = {.hex = hex || LooksHexadecimal(words)};
  style.marks_come_first =
      IsAccessMark(words[0]) && words.size() > 1 && ParsePageNumber(words[1], style.hex);
  style.names = !style.hex && !style.marks_come_first && ParsePageName(words[0]);
  if (more_follows) widths.pop_back();
  if (widths.size() >= kLinesOfATable && std::ranges::min(widths) == std::ranges::max(widths)) {
    style.columns = widths[0];
  }
  return style;
}

class TextReader final : public ReferenceReader {
 public:
  TextReader(std::unique_ptr<Input> input, TextStyle style, uint64_t page_size)
      : input_(std::move(input)), style_(style), page_size_(page_size) {}

  absl::Status Read(std::vector<Reference>& batch) override {
    const size_t size_before = batch.size();
    while (batch.size() == size_before) {
      TRUCE_ASSIGN_OR_RETURN(const std::string_view piece, input_->Peek(kLongestWord + 1));
      if (piece.empty()) return Finish(batch);
      std::string_view text = piece;
      const bool more_follows = piece.size() > kLongestWord;
      for (std::string_view word; !(word = scanner_.Next(text, more_follows)).empty();) {
        if (!Take(word, batch)) return Error("line {}: {}", scanner_.line(), WhyNot(word));
      }
      input_->Consume(piece.size() - text.size());
    }
    return absl::OkStatus();
  }

  std::string NameOf(uint64_t page) const override {
    if (style_.names) return FormatPageName(page);
    return style_.hex ? fmt::format("{:x}", page) : std::to_string(page);
  }

  std::string FormatWarning() const override {
    if (style_.columns < 2 || style_.names) return "";
    return fmt::format("each line counts as {} references; if it is a table, pass --column",
                       style_.columns);
  }

 private:
  // The last reference is held back, because an R or W mark may follow it.
  bool Take(std::string_view word, std::vector<Reference>& batch) {
    const std::optional<uint64_t> page =
        style_.names ? ParsePageName(word) : ParsePageNumber(word, style_.hex);
    if (!page || word.size() == kLongestWord) return word == "*" || TakeMark(word);
    if (last_) batch.push_back(*last_);
    last_ = {page_size_ == 1 ? *page : *page / page_size_, marked_ && writes_next_};
    marked_ = false;
    return true;
  }

  bool TakeMark(std::string_view word) {
    if (!IsAccessMark(word) || std::exchange(marked_, true)) return false;
    if (!style_.marks_come_first && !last_) return false;
    (style_.marks_come_first ? writes_next_ : last_->write) = word == "W" || word == "w";
    return true;
  }

  absl::Status Finish(std::vector<Reference>& batch) {
    if (marked_ && style_.marks_come_first) return Error("its last R or W has no page after it");
    if (last_) batch.push_back(*std::exchange(last_, std::nullopt));
    return absl::OkStatus();
  }

  std::string WhyNot(std::string_view word) const {
    if (style_.names) {
      return QuotedWord(word) + " is not a page: this trace names them by letters, as A or P12";
    }
    if (last_) return WhyNotPageNumber(word, style_.hex);
    return QuotedWord(word) +
           " is not a page number or a letter; for a table with headings, pass --column";
  }

  std::unique_ptr<Input> input_;
  const TextStyle style_;
  const uint64_t page_size_;
  WordScanner scanner_;
  std::optional<Reference> last_;
  bool marked_ = false;  // A mark has come since the last page.
  bool writes_next_ = false;
};

}  // namespace

ReaderOrError OpenText(std::unique_ptr<Input> input, const ReadOptions& options) {
  TRUCE_ASSIGN_OR_RETURN(const std::string_view sample, input->Peek(kSampleSize));
  const TextStyle style = TextStyle::Of(sample.substr(0, kSampleSize), options.hex);
  if (style.names && options.page_size != 1) {
    return Error("its pages are letters, which --page-size cannot divide");
  }
  return std::make_unique<TextReader>(std::move(input), style, options.page_size);
}

}  // namespace truce::sim
