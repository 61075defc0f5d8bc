// The whole terminal, for a view that is drawn again and again. It keeps ncurses in one file.

#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/status.h"
#include "base/units.h"

namespace truce {

enum class Ink { kPlain, kBold, kReverse, kBlue, kGreen, kYellow, kRed };

struct Phrase {
  std::string text;  // Printable.
  Ink ink = Ink::kPlain;
};
using ScreenLine = std::vector<Phrase>;

// Only one Screen may exist at a time.
class Screen {
 public:
  static absl::StatusOr<std::unique_ptr<Screen>> Open();
  // Puts the terminal back as it was.
  ~Screen();

  int width() const;
  // What does not fit is cut off.
  void Draw(const std::vector<ScreenLine>& lines);
  // The next key that is pressed, or nothing at the deadline. Resizing counts as a key.
  std::optional<int> AwaitKey(Instant deadline);

 private:
  Screen() = default;
};

}  // namespace truce
