// Small files that reach the kernel with the answer to their open.

#include <sys/mman.h>

#include <barrier>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

class Preload : public Mounted {
 protected:
  static constexpr int kFiles = 600;

  std::string File(int number) { return Path(std::to_string(number)); }
  std::string Content(int number) const { return noise_.substr(number, 1 + number * 199); }

  void WriteColdFiles() {
    for (int i = 0; i < kFiles; ++i) WriteFile(File(i), Content(i));
    mount().Remount();
  }

  static bool StartIsCached(const Fd& file) {
    void* page = mmap(nullptr, 1, PROT_READ, MAP_SHARED, file.get(), 0);
    unsigned char state = 0;
    EXPECT_WORKS(mincore(page, 1, &state));
    munmap(page, 1);
    return (state & 1) != 0;
  }

 private:
  const std::string noise_ = RandomBytes(KiB(128), 1);
};
TRUCE_ON_BOTH_STORES(Preload);

TEST_P(Preload, AProgramThatReadsWhatItOpensFindsMostFilesThereAlready) {
  WriteColdFiles();
  int there = 0;
  for (int i = 0; i < kFiles; ++i) {
    const Fd file = OpenFile(File(i), O_RDONLY);
    there += StartIsCached(file) ? 1 : 0;
    ASSERT_TRUE(ReadAt(file, 0, KiB(200).count()) == Content(i)) << i;
  }
  EXPECT_GT(there, kFiles * 9 / 10);
}

TEST_P(Preload, AProgramThatOnlyOpensCausesNoReading) {
  WriteColdFiles();
  for (int i = 0; i < kFiles; ++i) ASSERT_FALSE(StartIsCached(OpenFile(File(i), O_RDONLY))) << i;
}

TEST_P(Preload, NeverHidesAWriteOrATruncationThatComesAtTheSameMoment) {
  WriteColdFiles();
  const auto changed = [&](int number) {
    std::string content = Content(number);
    return number % 2 == 0 ? content.substr(0, content.size() / 2)
                           : std::string(content.size(), 'w');
  };
  std::barrier together(2);
  {
    const std::jthread changer([&] {
      for (int i = 0; i < kFiles; ++i) {
        const std::string content = changed(i);
        StatOf(File(i));
        together.arrive_and_wait();
        if (i % 2 == 0) {
          EXPECT_WORKS(truncate(File(i).c_str(), std::ssize(content)));
        } else {
          WriteAt(OpenFile(File(i), O_WRONLY), 0, content);
        }
      }
    });
    for (int i = 0; i < kFiles; ++i) {
      together.arrive_and_wait();
      ReadAt(OpenFile(File(i), O_RDONLY), 0, 1);
    }
  }
  for (int i = 0; i < kFiles; ++i) ASSERT_TRUE(ReadFile(File(i)) == changed(i)) << i;
}

}  // namespace
}  // namespace truce::test
