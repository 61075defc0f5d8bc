#include <sys/mman.h>

#include <cstring>

#include "cache/memory/slab.h"
#include "tests/cache/rig.h"

namespace truce::test {
namespace {

constexpr Frames kRoomForStrips = ToFrames(Bytes(2 * kSlabSize));

// Touches the pages.
std::vector<std::byte*> AddressesOf(const std::vector<Page>& pages) {
  std::vector<std::byte*> addresses;
  for (const Page& page : pages) *addresses.emplace_back(page.get()) = std::byte{1};
  return addresses;
}

int64_t CountResident(const std::vector<std::byte*>& addresses) {
  return std::ranges::count_if(addresses, [](std::byte* address) {
    unsigned char state = 0;
    return mincore(address, kFrameSize, &state) == 0 && (state & 1) != 0;
  });
}

TEST(PagePool, FreedPagesGoBackToTheKernelExceptAFewSpareOnes) {
  for (const Frames limit : {Frames(16), kRoomForStrips}) {
    PagePool pool;
    pool.set_spare_limit(limit);
    std::vector<Page> pages = pool.AllocateRun(3000);
    for (int i = 0; i < 3000; ++i) pages.push_back(pool.Allocate());
    const std::vector<std::byte*> addresses = AddressesOf(pages);
    EXPECT_EQ(CountResident(addresses), 6000);
    EXPECT_EQ(pool.in_use(), Frames(6000));
    pages.clear();
    pool.Trim();
    EXPECT_GT(CountResident(addresses), 0);
    EXPECT_LE(CountResident(addresses), 2 * limit.count());
    pool.TrimIfIdle();
    pool.TrimIfIdle();
    EXPECT_EQ(CountResident(addresses), 0);
  }
}

TEST(PagePool, ARunIsOneBufferHoweverItsPagesWereFreedBefore) {
  PagePool pool;
  pool.set_spare_limit(kRoomForStrips);
  FilePages earlier = FilePages::Allocate(pool, {0, MiB(1).count()});
  for (size_t i = 0; i < earlier.pages.size(); ++i) earlier.pages[i * 37 % 256] = nullptr;
  EXPECT_EQ(FilePages::Allocate(pool, {0, MiB(1).count()}).Buffers().size(), 1);
}

TEST(PagePool, APageThatIsKeptSurvivesTheTrimmingOfItsNeighbours) {
  PagePool pool;
  pool.set_spare_limit(kRoomForStrips);
  std::vector<Page> pages = pool.AllocateRun(2048);
  const std::vector<std::byte*> addresses = AddressesOf(pages);
  const std::string content = RandomBytes(Bytes(kFrameSize), 1);
  Page kept = pages[700];
  std::memcpy(kept.get(), content.data(), kFrameSize);
  pages.clear();
  pool.TrimIfIdle();
  pool.TrimIfIdle();
  EXPECT_EQ(CountResident(addresses), kStripPages);

  kept = pool.Isolate(std::move(kept));
  EXPECT_EQ(pool.in_use(), Frames(1));
  EXPECT_EQ(std::memcmp(kept.get(), content.data(), kFrameSize), 0);
}

}  // namespace
}  // namespace truce::test
