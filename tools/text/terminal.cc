#include "tools/text/terminal.h"

#include <fmt/core.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>

namespace truce {
namespace {

constexpr int kBarWidth = 24;
constexpr const char* kClearLine = "\r\x1b[K";

size_t TerminalWidth() {
  winsize size = {};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

// The code point that `text` starts with in UTF-8, and its length, which is 0 if it is none.
std::pair<uint32_t, size_t> FirstCharacter(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  const size_t size = std::countl_one(lead);
  if (size == 0) return {lead, 1};
  if (size == 1 || size > 4 || size > text.size()) return {};
  uint32_t code = lead & (0x7f >> size);
  for (const char byte : text.substr(1, size - 1)) {
    if ((byte & 0xc0) != 0x80) return {};
    code = code << 6 | (byte & 0x3f);
  }
  constexpr std::array<uint32_t, 5> kSmallestBySize = {0, 0, 0x80, 0x800, 0x10000};
  return {code, code >= kSmallestBySize[size] && code <= 0x10ffff ? size : 0};
}

// The C1 control characters, the line and paragraph separators, and bidirectional text controls.
bool IsWideControl(uint32_t code) {
  return (code >= 0x80 && code <= 0x9f) || (code >= 0x2028 && code <= 0x202e) ||
         (code >= 0x2066 && code <= 0x2069);
}

}  // namespace

std::string Printable(std::string_view text) {
  std::string printable;
  while (!text.empty()) {
    const auto [code, size] = FirstCharacter(text);
    if (size == 0 || code < 0x20 || code == 0x7f) {
      printable += fmt::format("\\x{:02x}", static_cast<unsigned char>(text[0]));
    } else if (IsWideControl(code)) {
      printable += fmt::format("\\u{:04x}", code);
    } else {
      printable += text.substr(0, size);
    }
    text.remove_prefix(std::max<size_t>(size, 1));
  }
  return printable;
}

void Complain(std::string_view message) {
  std::fprintf(stderr, "truce: %s\n", Printable(message).c_str());
}

void Table::Add(std::vector<std::string> cells) {
  for (std::string& cell : cells) cell = Printable(cell);
  cells.resize(alignment_.size());
  rows_.push_back(std::move(cells));
}

std::string Table::Render() const {
  std::vector<size_t> widths(alignment_.size());
  for (const auto& row : rows_) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const auto& row : rows_) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string padding(widths[i] - row[i].size(), ' ');
      line += (alignment_[i] == 'l' ? row[i] + padding : padding + row[i]) + "  ";
    }
    text += line.erase(line.find_last_not_of(' ') + 1) + '\n';
  }
  return text;
}

ProgressBar::ProgressBar() : on_terminal_(isatty(STDERR_FILENO) != 0) {}

ProgressBar::~ProgressBar() {
  if (on_terminal_) std::fputs(kClearLine, stderr);
}

void ProgressBar::Show(double done, const std::string& label) {
  done = std::clamp(done, 0.0, 1.0);
  const std::string bar(std::lround(done * kBarWidth), '#');
  const std::string line = fmt::format("[{:.<{}}] {:3.0f}% {}", bar, kBarWidth, done * 100, label);
  if (on_terminal_) {
    std::fputs((kClearLine + line.substr(0, TerminalWidth() - 1)).c_str(), stderr);
  } else if (label != label_) {
    std::fputs((line + '\n').c_str(), stderr);
  }
  label_ = label;
}

}  // namespace truce
