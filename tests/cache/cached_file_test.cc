// The bytes that a cached file gives, and how they reach the store.

#include <future>
#include <random>

#include "tests/cache/rig.h"

namespace truce::test {
namespace {

constexpr Bytes kFileBudget = MiB(16);

// Random operations on one file, beside a string that says what it must hold.
class Exercise {
 public:
  Exercise(Rig& rig, uint64_t seed)
      : random_(seed), noise_(RandomBytes(MiB(1), seed)), model_(noise_), file_(rig, model_) {}

  void Step() {
    const int64_t offset = Below(4) == 0 ? position_ % kSize : Position();
    const int64_t length = 1 + Below(Below(3) == 0 ? 300'000 : 9000);
    const ByteRange range{offset, offset + length};
    const Route route = Below(4) == 0 ? Route::kDirect : Route::kPageCache;
    position_ = range.end;
    const int64_t choice = Below(100);
    if (choice < 50) {
      Check(range, route);
    } else if (choice < 88) {
      const std::string data = noise_.substr(Below(500'000), length);
      ASSERT_EQ(file_.Write(offset, data, route), kOk);
      Put(offset, data);
    } else if (choice < 94) {
      Copy(range,
           Below(2) == 0 ? Position() : PageAt(Position()) * kFrameSize + offset % kFrameSize);
    } else if (choice < 96) {
      file_.Punch(range);
      for (int64_t i = offset; i < std::min(range.end, std::ssize(model_)); ++i) model_[i] = 0;
    } else if (choice < 97) {
      model_.resize(offset);
      file_.Truncate(offset);
    } else if (choice < 98) {
      file_.DropKernelCopy();
    } else {
      CheckStore();
    }
  }

  void CheckStore() {
    ASSERT_EQ(file_.cached.WriteBack(), kOk);
    ASSERT_TRUE(file_.stored.content() == model_);
  }

  Frames resident() const { return file_.cached.state().resident; }

 private:
  static constexpr int64_t kSize = MiB(6).count();

  int64_t Below(int64_t limit) { return static_cast<int64_t>(random_() % limit); }
  int64_t Position() {
    return Below(2) == 0 ? Below(kSize) : Below(kSize / kBlockSize) * kBlockSize + Below(2);
  }
  std::string Expected(ByteRange range) const {
    return model_.substr(std::min(range.begin, std::ssize(model_)), range.end - range.begin);
  }
  void Put(int64_t offset, const std::string& data) {
    if (data.empty()) return;
    model_.resize(std::max(model_.size(), offset + data.size()));
    model_.replace(offset, data.size(), data);
  }

  void Check(ByteRange range, Route route) {
    const Result<std::string> data = file_.Read(range, route);
    ASSERT_TRUE(data.ok() && *data == Expected(range)) << range.begin << " to " << range.end;
  }

  void Copy(ByteRange from, int64_t to) {
    Result<FilePages> data = file_.cached.Read(from, Route::kDirect, file_.cursor);
    ASSERT_TRUE(data.ok());
    ASSERT_EQ(file_.cached.Write(to, *std::move(data), file_.cursor), kOk);
    file_.cached.DropKernelPages({to, to + from.end - from.begin});
    Put(to, Expected(from));
  }

  std::mt19937_64 random_;
  const std::string noise_;
  std::string model_;
  RigFile file_;
  int64_t position_ = 0;
};

class CachedFileProperty : public testing::TestWithParam<uint64_t> {};

TEST_P(CachedFileProperty, GivesWhatWasWrittenAndIsChargedForEveryCopy) {
  constexpr int kThreads = 4;
  Rig rig(kFileBudget, kForever);
  rig.program.Grow(MiB(10));
  std::vector<std::unique_ptr<Exercise>> exercises;
  {
    std::vector<std::jthread> threads;
    for (int i = 0; i < kThreads; ++i) {
      exercises.push_back(std::make_unique<Exercise>(rig, GetParam() * kThreads + i));
      threads.emplace_back([exercise = exercises.back().get()] {
        for (int step = 0; step < 1500 && !HasFailure(); ++step) exercise->Step();
        exercise->CheckStore();
      });
    }
  }
  EXPECT_TRUE(Eventually([&] {
    Frames in_files;
    for (const auto& exercise : exercises) in_files += exercise->resident();
    const CacheStats stats = rig.cache.stats();
    return stats.resident == ToBytes(in_files) && stats.resident <= MiB(6) &&
           ToBytes(rig.kernel->size()) <= stats.resident;
  }));
}

INSTANTIATE_TEST_SUITE_P(Seeds, CachedFileProperty, testing::Values(1, 2, 3));

TEST(CachedFile, KeepsAWriteThatArrivesWhileThePageIsBeingSaved) {
  Rig rig(kFileBudget);
  RigFile file(rig, "");
  ASSERT_EQ(file.Write(0, "first"), kOk);
  file.stored.save_gate.Close();
  std::future<Errno> saved = std::async([&] { return file.cached.WriteBack(); });
  ASSERT_TRUE(Eventually([&] { return file.stored.save_gate.waiting() > 0; }));
  EXPECT_EQ(file.Write(0, "later"), kOk);
  file.stored.save_gate.Open();
  EXPECT_EQ(saved.get(), kOk);
  EXPECT_EQ(file.stored.content(), "first");
  EXPECT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_EQ(file.stored.content(), "later");
}

TEST(CachedFile, TheKernelIsLeftWithNoPageThatItReadBackDuringAWrite) {
  Rig rig(kFileBudget);
  RigFile file(rig, std::string(10'000, 'o'));
  ASSERT_TRUE(file.Read(kWholeFile).ok());
  file.before_write = [&] {
    file.cached.DropKernelPages(kWholeFile);
    EXPECT_EQ(*file.Read({0, 10'000}), std::string(10'000, 'o'));
  };
  ASSERT_EQ(file.Write(1000, std::string(8000, 'n')), kOk);
  EXPECT_EQ(*file.Read({1000, 9000}), std::string(8000, 'n'));
}

TEST(CachedFile, ASlowStoreThrottlesItsWriterButNeitherReadersNorSmallWriters) {
  Rig rig(kFileBudget * 2);
  RigFile copy(rig, "");
  copy.stored.save_gate.Close();
  const std::string data(KiB(128).count(), 'c');
  std::atomic<int64_t> written = 0;
  std::jthread writer([&] {
    while (written < MiB(64).count() && copy.Write(written, data).ok()) written += std::ssize(data);
  });
  EXPECT_TRUE(Eventually([&] { return rig.cache.dirty() >= MiB(4); }));

  RigFile read(rig, MiB(64));
  EXPECT_GE(read.Scan(), MiB(64));
  RigFile note(rig, "");
  note.cursor.opener = 2;
  EXPECT_EQ(note.Write(0, "note"), kOk);
  EXPECT_EQ(note.cached.WriteBack(), kOk);
  EXPECT_LE(Bytes(written), MiB(5));

  copy.stored.save_gate.Open();
  writer.join();
  EXPECT_EQ(Bytes(written), MiB(64));
}

TEST(CachedFile, AStreamIsWrittenBehindWithoutWaitingForItsTime) {
  Rig rig(GiB(1));
  RigFile file(rig, "");
  const std::string data(KiB(128).count(), 's');
  for (int i = 0; i < 128; ++i) ASSERT_EQ(file.Write(i * std::ssize(data), data), kOk);
  EXPECT_TRUE(Eventually([&] { return rig.cache.dirty() <= MiB(3); }, kWriteBackDelay / 2));
}

TEST(CachedFile, AWriteBackErrorIsStickyAndLosesNothing) {
  Rig rig(kFileBudget);
  RigFile file(rig, "");
  ASSERT_EQ(file.Write(0, "precious"), kOk);
  file.stored.save_error = EIO;
  EXPECT_EQ(file.cached.WriteBack(), Errno(EIO));
  EXPECT_EQ(file.cached.WriteBack(), Errno(EIO));
  EXPECT_EQ(file.Write(8, " more"), Errno(EIO));
  RigFile(rig, kFileBudget * 2).Scan();
  EXPECT_EQ(*file.Read({0, 100}), "precious");

  file.stored.save_error = 0;
  EXPECT_TRUE(Eventually([&] { return file.stored.content() == "precious"; }));
  EXPECT_EQ(file.Write(8, " more"), kOk);
}

TEST(CachedFile, DataThatTheStoreRefusesIsBoundedAndHoldsUpNoWriterForEver) {
  Rig rig(kFileBudget);
  std::vector<std::unique_ptr<RigFile>> files;
  const std::string data(KiB(256).count(), 'd');
  Errno outcome;
  while (outcome.ok() && files.size() < 100) {
    RigFile& file = *files.emplace_back(std::make_unique<RigFile>(rig, ""));
    file.stored.save_error = ENOSPC;
    outcome = file.Write(0, data);
  }
  EXPECT_EQ(outcome, Errno(ENOSPC));
  EXPECT_LE(rig.cache.dirty(), kFileBudget / 2);
  files.clear();
  EXPECT_EQ(RigFile(rig, "").Write(0, data), kOk);
}

TEST(CachedFile, AWriteToPartOfACachedPageLoadsNothing) {
  Rig rig(kFileBudget);
  std::string model = RandomBytes(KiB(512), 1);
  RigFile file(rig, model);
  file.Scan();
  file.stored.loads = 0;
  const auto write = [&](int64_t offset, const std::string& data) {
    ASSERT_EQ(file.Write(offset, data), kOk);
    model.replace(offset, data.size(), data);
  };
  // As SQLite overwrites its log: a header, and then a page.
  int64_t at = 32;
  for (char frame = 'a'; frame <= 'z'; ++frame, at += 4120) {
    write(at, std::string(24, '#'));
    write(at + 24, std::string(4096, frame));
  }
  write(300'000, "two pieces");
  write(300'100, "of one page");
  EXPECT_EQ(file.stored.loads, 0);

  // Write-back loads only the three pages that the writes have not filled.
  ASSERT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_TRUE(file.stored.content() == model);
  write(at, "and never again");
  ASSERT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_TRUE(file.stored.content() == model);
  EXPECT_EQ(file.stored.loads, 3);
}

TEST(CachedFile, APartlyWrittenPageIsSavedThoughSomebodyElseCutTheFileShort) {
  Rig rig(kFileBudget);
  RigFile file(rig, KiB(64));
  file.Scan();
  ASSERT_EQ(file.Write(5000, "kept"), kOk);
  file.stored.Resize(0);
  ASSERT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_EQ(file.stored.content().substr(5000, 4), "kept");
}

TEST(CachedFile, TheKernelIsLeftWithNoPageThatItReadDuringADirectWrite) {
  Rig rig(kFileBudget);
  RigFile file(rig, std::string(8192, 'o'));
  file.before_write = [&] { EXPECT_TRUE(file.Read(kWholeFile).ok()); };
  ASSERT_EQ(file.Write(0, std::string(8192, 'n'), Route::kDirect), kOk);
  EXPECT_EQ(*file.Read(kWholeFile), std::string(8192, 'n'));
}

TEST(CachedFile, DamageFailsOnlyTheReadsThatTouchItAndIsNotCached) {
  Rig rig(kFileBudget);
  const std::string content = RandomBytes(MiB(1), 1);
  RigFile file(rig, content);
  file.stored.damaged_offset = 100'000;
  EXPECT_TRUE(*file.Read({0, 8192}) == content.substr(0, 8192));
  EXPECT_EQ(file.Read({99'000, 101'000}).error(), Errno(EIO));
  EXPECT_EQ(file.Write(100'001, "part of a page"), Errno(EIO));

  file.stored.damaged_offset = -1;
  EXPECT_TRUE(*file.Read(kWholeFile) == content);
}

TEST(CachedFile, AStoreThatHasLessThanItShouldGivesAnErrorRatherThanZeros) {
  Rig rig(kFileBudget);
  RigFile file(rig, MiB(1));
  file.stored.Resize(1000);
  EXPECT_EQ(file.Read({0, 4096}).error(), Errno(ESTALE));
}

TEST(CachedFile, WorksUpToTheLargestOffset) {
  Rig rig(kFileBudget);
  RigFile file(rig, "");
  file.stored.save_error = EFBIG;
  const ByteRange end{kWholeFile.end - 3, kWholeFile.end};
  ASSERT_EQ(file.Write(end.begin, "end", Route::kDirect), kOk);
  EXPECT_EQ(*file.Read(end, Route::kDirect), "end");
  EXPECT_EQ(file.cached.WriteBack(), Errno(EFBIG));
  file.Truncate(0);
  EXPECT_EQ(file.cached.WriteBack(), kOk);
}

}  // namespace
}  // namespace truce::test
