#include "tools/text/screen.h"

#include <algorithm>
#include <cerrno>
#include <clocale>
#include <cstdlib>
#include <thread>

#include "base/clock.h"

#define NCURSES_NOMACROS
#include <curses.h>

namespace truce {
namespace {

attr_t AttributesOf(Ink ink) {
  if (ink == Ink::kPlain) return A_NORMAL;
  if (ink == Ink::kBold) return A_BOLD;
  return ink == Ink::kReverse ? A_REVERSE : COLOR_PAIR(static_cast<int>(ink));
}

void PrepareColours() {
  const char* refusal = std::getenv("NO_COLOR");
  if ((refusal != nullptr && *refusal != '\0') || start_color() == ERR) return;
  use_default_colors();
  for (const auto& [ink, colour] : {std::pair<Ink, short>{Ink::kBlue, COLOR_CYAN},
                                    {Ink::kGreen, COLOR_GREEN},
                                    {Ink::kYellow, COLOR_YELLOW},
                                    {Ink::kRed, COLOR_RED}}) {
    init_pair(static_cast<short>(ink), colour, -1);
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Screen>> Screen::Open() {
  std::setlocale(LC_CTYPE, "");
  if (newterm(nullptr, stdout, stdin) == nullptr) {
    return Error("cannot drive this terminal; set TERM to its type, such as xterm");
  }
  cbreak();
  noecho();
  keypad(stdscr, true);
  curs_set(0);
  PrepareColours();
  return std::unique_ptr<Screen>(new Screen);
}

Screen::~Screen() { endwin(); }

int Screen::width() const { return getmaxx(stdscr); }

void Screen::Draw(const std::vector<ScreenLine>& lines) {
  erase();
  for (int row = 0; row < std::min<int64_t>(std::ssize(lines), getmaxy(stdscr)); ++row) {
    // Insert the phrases in reverse order. ncurses clips inserted text at the right edge, but would
    // wrap appended text.
    for (auto phrase = lines[row].rbegin(); phrase != lines[row].rend(); ++phrase) {
      attrset(static_cast<int>(AttributesOf(phrase->ink)));
      mvinsstr(row, 0, phrase->text.c_str());
    }
  }
  refresh();
}

std::optional<int> Screen::AwaitKey(Instant deadline) {
  using std::chrono::milliseconds;
  const Duration left = std::max(deadline - SystemClock().Now(), Duration(0));
  timeout(static_cast<int>(std::chrono::ceil<milliseconds>(left).count()));
  if (const int key = getch(); key != ERR) return key;
  // getch returns at once on a terminal that has hung up, so sleep to avoid a busy loop.
  if (errno != EINTR) std::this_thread::sleep_until(deadline);
  return std::nullopt;
}

}  // namespace truce
