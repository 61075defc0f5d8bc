#include "fs/written_ranges.h"

#include <gtest/gtest.h>

#include <random>
#include <string>

namespace truce {
namespace {

// Both sides write and append to a model file. No byte that either has written may be lost.
TEST(WrittenRanges, SavingThePiecesKeepsEveryByteOfBothSides) {
  constexpr int64_t kPage = 16;
  constexpr int64_t kStart = 100;
  for (unsigned seed = 0; seed < 200; ++seed) {
    std::mt19937 random(seed);
    std::string store(kStart, '.');
    std::string cache = store;
    std::string expected = store;
    std::string our_appends;
    std::string their_appends;
    WrittenRanges ranges(kStart);
    for (int step = 0; step < 30; ++step) {
      const int64_t length = 1 + random() % 20;
      const int64_t at = random() % (kStart - length);
      const std::string ours(length, static_cast<char>('a' + step % 26));
      if (const unsigned kind = random() % 4; kind == 0) {
        ranges.AddWrite({at, at + length});
        cache.replace(at, length, ours);
        expected.replace(at, length, ours);
      } else if (kind == 1) {
        ranges.AddAppend({std::ssize(cache), std::ssize(cache) + length});
        cache += ours;
        our_appends += ours;
      } else if (kind == 2 && expected[at] == '.') {
        store[at] = expected[at] = '#';
      } else if (kind == 3) {
        store.append(length, '#');
        their_appends.append(length, '#');
      }
    }
    for (int64_t page = 0; page < std::ssize(cache); page += kPage) {
      const ByteRange range{page, std::min(page + kPage, std::ssize(cache))};
      const WrittenRanges::Pieces pieces = ranges.PiecesOf(range);
      for (const auto [begin, end] : pieces.in_place) {
        store.replace(begin, end - begin, cache, begin, end - begin);
      }
      store.append(cache, pieces.appended.begin, pieces.appended.end - pieces.appended.begin);
      ranges.NoteSaved(range.end);
    }
    ASSERT_EQ(store, expected + their_appends + our_appends) << "seed " << seed;
  }
}

}  // namespace
}  // namespace truce
