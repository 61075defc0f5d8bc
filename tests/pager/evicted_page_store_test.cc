// Pages on their way through the tiers, and the index that finds them.

#include "vmarb/user/pager/swap/evicted_page_store.h"

#include <poll.h>
#include <unistd.h>

#include <cstring>
#include <random>

#include "tests/support/support.h"
#include "vmarb/user/pager/faults/prepager.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce::test {
namespace {

using Tier = PageBatch::Tier;

std::string RandomPages(int pages, uint64_t seed) {
  return RandomBytes(ToBytes(Frames(pages)), seed);
}

class DepotTest : public testing::Test {
 protected:
  Slice Accept(const std::string& content, Instant last_access = {}) {
    PageBuffer pages = PageBuffer::Allocate(content.size() / kPageSize);
    std::memcpy(pages.page(0), content.data(), content.size());
    Slice slice = store_.Accept(std::move(pages), last_access);
    store_.Queue(slice.batch());
    return slice;
  }

  void FinishWrites() {
    while (store_.writing() > Frames(0)) {
      pollfd done = {store_.event_fd(), POLLIN};
      poll(&done, 1, -1);
      store_.CollectWrites({});
    }
  }

  void PageOut() {
    store_.PageOutHeld({});
    FinishWrites();
  }

  std::optional<std::string> Read(const Slice& slice) {
    const std::byte* pages = store_.reader().Read(slice, 0);
    if (pages == nullptr) return std::nullopt;
    return std::string(reinterpret_cast<const char*>(pages), slice.pages() * kPageSize);
  }

  TempDir directory_;
  Fd file_{open((directory_ / "swap").c_str(), O_RDWR | O_CREAT, 0600)};
  EvictedPageStore store_{Fd(open((directory_ / "swap").c_str(), O_RDWR))};
};

TEST_F(DepotTest, OnlyWhatCompressesStaysInRam) {
  const Slice text = Accept(std::string(64 * kPageSize, 'a'));
  PageOut();
  const Slice noise = Accept(RandomPages(64, 1));
  PageOut();
  const Slice zeros = Accept(std::string(64 * kPageSize, '\0'));
  PageOut();
  EXPECT_EQ(text.batch().tier(), Tier::kCompressed);
  EXPECT_EQ(noise.batch().tier(), Tier::kOnDisk);
  EXPECT_EQ(store_.compressed(), Frames(1));
  EXPECT_EQ(store_.counters().page_outs, 192);
  EXPECT_EQ(store_.counters().swap_writes, 64);
  EXPECT_EQ(store_.freed(), Frames(191));
}

TEST_F(DepotTest, TheOldestParcelGoesFirst) {
  const Slice young = Accept(RandomPages(1, 1), Instant(Duration(2)));
  const Slice old = Accept(RandomPages(1, 2), Instant(Duration(1)));
  EXPECT_EQ(store_.NextHeld(), &old.batch());
}

TEST_F(DepotTest, OneFlippedBitLosesThatPageAlone) {
  const std::string content = RandomPages(3, 1);
  const Slice slice = Accept(content);
  PageOut();
  const char flipped = static_cast<char>(content[kPageSize + 9] ^ 1);
  ASSERT_EQ(pwrite(file_.get(), &flipped, 1, kPageSize + 9), 1);
  EXPECT_EQ(Read(slice.Sub(1, 1)), std::nullopt);
  EXPECT_EQ(Read(slice.Sub(2, 1)), content.substr(2 * kPageSize));
}

TEST_F(DepotTest, APageThatOnlySharesAChecksumWithItsTwinIsWritten) {
  // A checksum has 32 bits, so a collision turns up among some 80,000 pages.
  std::string first = RandomPages(1, 1);
  std::string second = first;
  std::map<uint32_t, uint64_t> seen;
  for (uint64_t n = 0;; ++n) {
    std::memcpy(second.data(), &n, sizeof(n));
    const auto [earlier, is_new] =
        seen.try_emplace(PageChecksum(reinterpret_cast<const std::byte*>(second.data())), n);
    std::memcpy(first.data(), &earlier->second, sizeof(n));
    if (!is_new) break;
  }
  const Slice old = Accept(first);
  PageOut();
  const Slice both = Accept(first + second);
  both.batch().SuggestSwapCopy(0, old);
  both.batch().SuggestSwapCopy(1, old);
  PageOut();
  EXPECT_EQ(Read(both), first + second);
  EXPECT_EQ(store_.counters().swap_writes, 2);
}

TEST_F(DepotTest, AnIndexKeepsEveryPageThroughRandomCutsMovesForksAndPageOuts) {
  constexpr uint64_t kPages = 200;
  struct Space {
    RangeMap<Slice> index;
    std::map<uint64_t, std::string> model;
  };
  std::array<Space, 2> spaces;
  std::mt19937 random(1);
  for (int step = 0; step < 1500; ++step) {
    auto& [index, model] = spaces[random() % 2];
    const Range range = Range::OfPages(random() % kPages * kPageSize, 1 + random() % 40);
    const auto forget = [&model = model](Range gone) {
      model.erase(model.lower_bound(gone.begin), model.lower_bound(gone.end));
    };
    if (const unsigned choice = random() % 16; choice < 4) {
      std::string content;
      for (uint64_t page = range.begin; page < range.end; page += kPageSize) {
        const unsigned kind = (choice == 0 ? random() : choice) % 3;
        content += model[page] = kind == 2 ? RandomPages(1, random())
                                           : std::string(kPageSize, static_cast<char>(kind * step));
      }
      index.Insert(range, Accept(content));
    } else if (choice < 7) {
      index.Erase(range);
      forget(range);
    } else if (choice < 9) {
      const uint64_t to = random() % kPages * kPageSize;
      const std::map moving(model.lower_bound(range.begin), model.lower_bound(range.end));
      index.Move(range, to);
      forget(range);
      forget({to, to + range.size()});
      for (const auto& [page, content] : moving) model[page - range.begin + to] = content;
    } else if (choice == 9) {
      spaces[1] = spaces[0];
    } else if (choice < 13 && store_.NextHeld() != nullptr) {
      store_.PageOutHeld({});
    } else if (choice == 13 && store_.NextCompressed() != nullptr) {
      store_.WriteCompressed();
    } else {
      FinishWrites();
    }

    std::map<uint64_t, std::string> found;
    for (const auto& [part, slice] : index.Within(range)) {
      for (uint64_t i = 0; i < part.pages(); ++i) {
        found[part.begin + i * kPageSize] = Read(slice.Sub(i, 1)).value();
      }
    }
    ASSERT_TRUE(found == std::map(model.lower_bound(range.begin), model.lower_bound(range.end)))
        << "step " << step;
  }
  spaces = {};
  FinishWrites();
  EXPECT_EQ(store_.held() + store_.compressed(), Frames(0));
}

TEST(Prepager, WindowsGrowWithEachOfSeveralStreamsAndNotWithRandomFaults) {
  Prepager prepager;
  Range up = prepager.WindowFor(1000 * kRunSize);
  Range down = prepager.WindowFor(500 * kRunSize);
  for (const uint64_t pages : {4, 16, 64, 256, 256}) {
    EXPECT_EQ(prepager.WindowFor(pages * 7 * kRunSize + up.end).pages(), 1);
    EXPECT_EQ(prepager.WindowFor(up.end), Range::OfPages(up.end, pages));
    up = Range::OfPages(up.end, pages);
    down = prepager.WindowFor(down.begin - kPageSize);
    EXPECT_EQ(down.pages(), pages);
  }
}

}  // namespace
}  // namespace truce::test
