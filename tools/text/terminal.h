// Text for a person at a terminal.

#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace truce {

// `text` with its control characters, and bytes that are not UTF-8, spelled out, so that a name
// cannot break a line or send escape sequences to the terminal.
std::string Printable(std::string_view text);

// Prints "truce: MESSAGE" as one line on standard error.
void Complain(std::string_view message);

// Rows of cells, in columns as wide as they need to be.
class Table {
 public:
  // One letter a column: 'l' to align it to the left, 'r' to the right.
  explicit Table(std::string alignment) : alignment_(std::move(alignment)) {}

  // A row may have fewer cells than there are columns.
  void Add(std::vector<std::string> cells);
  std::string Render() const;

 private:
  std::string alignment_;
  std::vector<std::vector<std::string>> rows_;
};

// A bar on standard error, gone when this object is. Where that is no terminal, each new label is
// printed once instead.
class ProgressBar {
 public:
  ProgressBar();
  ~ProgressBar();

  // `done` runs from 0 to 1.
  void Show(double done, const std::string& label);

 private:
  const bool on_terminal_;
  std::string label_;
};

}  // namespace truce
