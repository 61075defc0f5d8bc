// When the cache says that more memory would help it, so that programs lend theirs.

#include <algorithm>
#include <list>
#include <numeric>
#include <random>

#include "tests/cache/rig.h"

namespace truce::test {
namespace {

using std::chrono_literals::operator""s;

// A cache of 12 MiB, beside a program that has been idle for longer than the penalty.
class Lending : public testing::Test {
 protected:
  static constexpr Bytes kProgram = MiB(20);
  static constexpr int64_t kStep = KiB(128).count();

  Lending() {
    rig_.program.Grow(kProgram);
    rig_.clock.Advance(11s);
  }

  bool WouldGain() { return rig_.cache.WouldGainFromMoreFrames(); }
  void ExpectNothingLent() {
    EXPECT_FALSE(WouldGain());
    EXPECT_EQ(rig_.program.resident(), kProgram);
  }

  Rig rig_{MiB(32), 10s};
};

TEST_F(Lending, OnePassOverALargeFileTakesNothing) {
  RigFile(rig_, MiB(96)).Scan();
  ExpectNothingLent();
}

TEST_F(Lending, OnePassOverSmallFilesTakesNothing) {
  std::list<RigFile> tree;
  for (Bytes read; read < MiB(64); read += KiB(96)) tree.emplace_back(rig_, KiB(96)).Scan();
  ExpectNothingLent();
}

TEST_F(Lending, OnePassInRandomOrderTakesNothing) {
  constexpr int64_t kPiece = KiB(16).count();
  RigFile file(rig_, MiB(48));
  std::vector<int64_t> pieces(MiB(48).count() / kPiece);
  std::iota(pieces.begin(), pieces.end(), 0);
  std::ranges::shuffle(pieces, std::mt19937(1));
  for (const int64_t piece : pieces) {
    ASSERT_TRUE(file.Read({piece * kPiece, (piece + 1) * kPiece}).ok());
  }
  ExpectNothingLent();
}

TEST_F(Lending, ACopyTakesNothingEvenOverAnOldCopy) {
  RigFile source(rig_, MiB(40));
  RigFile target(rig_, MiB(40));
  target.Scan();
  for (int64_t at = 0; at < MiB(40).count(); at += kStep) {
    ASSERT_EQ(target.Write(at, *source.Read({at, at + kStep})), kOk);
  }
  ExpectNothingLent();
}

TEST_F(Lending, ReadAheadThatIsEvictedBeforeTheProgramGetsThereIsNoReuse) {
  const int64_t ahead = MiB(16).count();
  RigFile file(rig_, MiB(64));
  for (int64_t at = 0; at < MiB(60).count(); at += kStep) {
    ASSERT_TRUE(file.Read({at, at + kStep}).ok());
    if (at >= ahead) {
      ASSERT_TRUE(file.Read({at - ahead, at - ahead + kStep}).ok());
    }
  }
  ExpectNothingLent();
}

TEST_F(Lending, ALoopThatNoBudgetCouldHelpTakesNothing) {
  RigFile file(rig_, MiB(96));
  file.Scan();
  file.Scan();
  ExpectNothingLent();
}

TEST_F(Lending, LastNightsBackupIsNoEvidence) {
  RigFile file(rig_, MiB(24));
  file.Scan();
  rig_.clock.Advance(std::chrono::hours(24));
  file.Scan();
  ExpectNothingLent();
}

TEST_F(Lending, AJobThatReadsAgainGetsWhatItNeedsAndALaterScanNoMore) {
  RigFile file(rig_, MiB(20));
  file.Scan();
  ExpectNothingLent();
  file.Scan();
  EXPECT_TRUE(WouldGain());
  for (int i = 0; i < 3; ++i) file.Scan();
  EXPECT_EQ(file.Scan(), Bytes(0));

  const Bytes left = rig_.program.resident();
  EXPECT_GT(left, MiB(8));
  RigFile(rig_, MiB(64)).Scan();
  EXPECT_FALSE(WouldGain());
  EXPECT_GT(rig_.program.resident(), left - MiB(7));
}

TEST_F(Lending, RandomReadsGetWhatTheyNeedAndTheEvidenceThenExpires) {
  RigFile file(rig_, MiB(20));
  std::mt19937 random(1);
  for (int i = 0; i < 20'000; ++i) {
    const int64_t page = random() % PageAt(MiB(20).count());
    ASSERT_TRUE(file.Read(PageRun{page, page + 1}.bytes()).ok());
  }
  EXPECT_GT(rig_.cache.stats().resident, MiB(18));
  rig_.clock.Advance(6s);
  EXPECT_FALSE(WouldGain());
}

TEST(Ghosts, ReachAsFarAsTheyAreToldAndAreThenForgotten) {
  Ghosts ghosts;
  ghosts.SetLimits(Frames(1000 * kBlockPages), 5000);
  for (int64_t block = 0; block < 10'000; ++block) ghosts.Remember(1, block, ~PageMask{0}, {});
  EXPECT_LE(ghosts.size(), 2002);
  EXPECT_FALSE(ghosts.Has(1, 7000, 1));
  const std::optional<Ghosts::Ghost> ghost = ghosts.Take(1, 9000, 0b11);
  ASSERT_TRUE(ghost.has_value());
  EXPECT_EQ(ghost->pages, 0b11);
  EXPECT_EQ(ghost->distance, Frames(999 * kBlockPages));
  EXPECT_FALSE(ghosts.Has(1, 9000, 0b11));
  EXPECT_TRUE(ghosts.Has(1, 9000, 0b100));
}

}  // namespace
}  // namespace truce::test
