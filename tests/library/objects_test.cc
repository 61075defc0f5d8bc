// Making objects, hints, and sharing.

#include <sched.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "tests/library/in_job.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using Objects = InJob;

ObjectOptions Plain(size_t size, size_t page_size = kLargePage) {
  ObjectOptions options(size);
  options.page_size = page_size;
  return options;
}

TEST_F(Objects, BadOptionsAndAProcessOutsideAJobGetAReason) {
  const auto reason = [](const std::function<void(ObjectOptions&)>& change) {
    ObjectOptions options(kMiB);
    change(options);
    truce_object* object = nullptr;
    EXPECT_NE(truce_object_create(&options, &object), 0);
    return std::string(truce_last_error());
  };
  const truce_pager no_pager = {};
  const truce_policy no_policy = {};
  const std::vector<std::pair<std::string, std::string>> cases = {
      {reason([](auto&) {}), "not under \"truce run\""},
      {reason([](auto& o) { o.size = 0; }), "not 0 bytes"},
      {reason([](auto& o) { o.size = SIZE_MAX; }), "64 TiB"},
      {reason([](auto& o) { o.struct_size = 0; }), "TRUCE_OBJECT_OPTIONS_INIT"},
      {reason([](auto& o) { o.page_size = 12288; }), "power of two"},
      {reason([](auto& o) { o.flags = 64; }), "unknown flags"},
      {reason([](auto& o) { o.flags = TRUCE_READ_ONLY; }), "has a pager"},
      {reason([](auto& o) { o.policy_name = "best"; }), "best"},
      {reason([](auto& o) { o.policy_name = "opt"; }), "opt"},
      {reason([&](auto& o) { o.pager = &no_pager; }), "read callback"},
      {reason([&](auto& o) { o.policy = &no_policy; }), "choose callback"}};
  for (const auto& [text, wanted] : cases) EXPECT_NE(text.find(wanted), std::string::npos) << text;
  EXPECT_EQ(truce_flush(nullptr, 0, 0), EINVAL);
}

TEST_F(Objects, StartAsZerosAndKeepEveryByteThroughSwap) {
  Within({"--limit", "12M"}, [] {
    const Object small(Plain(12 * kMiB, 0));
    const Object large(Plain(16 * kMiB + 24, kMiB));
    EXPECT_EQ(large.data()[16 * kMiB + 23], std::byte(0));
    for (const Object* object : {&small, &large}) Stamp(object->data(), 0, object->size(), 1);
    for (const Object* object : {&small, &large}) {
      EXPECT_TRUE(Eventually([&] { return object->Stats().evictions > 0; }));
      EXPECT_TRUE(HasStamp(object->data(), 0, object->size(), 1));
    }
    EXPECT_GT(small.Stats().page_ins + large.Stats().page_ins, 0);
    EXPECT_EQ(truce_deactivate(small.get(), 1, small.size()), ERANGE);
    EXPECT_EQ(truce_flush(small.get(), 0, 1), ENOTSUP);
    ASSERT_EQ(madvise(small.data(), kMiB, MADV_DONTNEED), 0);
    EXPECT_EQ(std::count(small.data(), small.data() + kMiB, std::byte(0)), kMiB);
  });
}

TEST_F(Objects, ComeAndGoAtTheSameAddressesAndAreNotInherited) {
  Within({}, [] {
    for (uint64_t round = 1; round <= 20; ++round) {
      FilePager pager(kMiB);
      pager.Put(0, kMiB, round);
      const Object object(pager.Options(kLargePage));
      ASSERT_TRUE(HasStamp(object.data(), 0, kMiB, round));
    }
    const Object object(Plain(kMiB));
    const pid_t child = fork();
    if (child == 0) {
      unsigned char mapped = 0;
      const bool gone = mincore(object.data(), 1, &mapped) != 0;
      const bool refused = truce_pin(object.get(), 0, 1) == ESRCH;
      _exit(gone && refused && Object(Plain(kMiB)).data()[0] == std::byte(0) ? 0 : 1);
    }
    int status = -1;
    waitpid(child, &status, 0);
    EXPECT_EQ(status, 0);
    object.Pin(0, 1);
  });
}

TEST_F(Objects, TheAgentNeverStepsAsideFromThem) {
  Within({}, [] {
    const FilePager pager(kMiB);
    const Object object(pager.Options(kLargePage));
    unshare(CLONE_VM);
    EXPECT_TRUE(HasStamp(object.data(), 0, kMiB, 0));
  });
}

TEST_F(Objects, MlockallDoesNotFillThemWithZeros) {
  Within({}, [] {
    ASSERT_EQ(mlockall(MCL_FUTURE), 0);
    const FilePager pager(kMiB);
    EXPECT_TRUE(HasStamp(Object(pager.Options(kLargePage)).data(), 0, kMiB, 0));
  });
}

TEST_F(Objects, DeactivatedPagesGoFirstAndWillNeedBringsThemBack) {
  Within({"--limit", "32M"}, [] {
    const Object object(Plain(40 * kMiB));
    Stamp(object.data(), 0, 16 * kMiB, 1);
    object.Deactivate(14 * kMiB, 2 * kMiB);
    size_t used = 16 * kMiB;
    for (; used < object.size() && object.Stats().evictions == 0; used += kMiB / 4) {
      Stamp(object.data() + used, used, kMiB / 4, 1);
      usleep(10'000);
    }
    ASSERT_TRUE(Eventually([&] { return MappedBytes(object, 14 * kMiB, kMiB) == 0; }));
    madvise(object.data() + 16 * kMiB, used - 16 * kMiB, MADV_DONTNEED);
    EXPECT_TRUE(Eventually([&] {
      object.WillNeed(14 * kMiB, 2 * kMiB);
      return MappedBytes(object, 14 * kMiB, 2 * kMiB) == 2 * kMiB;
    }));
    EXPECT_TRUE(HasStamp(object.data(), 0, 16 * kMiB, 1));
  });
}

TEST_F(Objects, PinnedPagesStayWithinAQuota) {
  Within({"--limit", "16M"}, [] {
    const FilePager pager(32 * kMiB);
    const Object object(pager.Options(kLargePage));
    object.Pin(0, 2 * kMiB);
    EXPECT_EQ(truce_pin(object.get(), 2 * kMiB, 1), EDQUOT);
    EXPECT_EQ(object.Stats().pinned, 2 * kMiB / kLargePage);
    const auto scan_the_rest = [&] {
      EXPECT_TRUE(HasStamp(object.data() + 2 * kMiB, 2 * kMiB, 30 * kMiB, 0));
      return MappedBytes(object, 0, 2 * kMiB);
    };
    for (int pass = 0; pass < 2; ++pass) EXPECT_EQ(scan_the_rest(), 2 * kMiB);
    object.Unpin(0, 2 * kMiB);
    EXPECT_TRUE(Eventually([&] { return scan_the_rest() == 0; }));
    object.Pin(2 * kMiB, 1);
  });
}

TEST_F(Objects, AFileOnTheMountIsSharedBetweenProcesses) {
  WriteFile(mount() / "shared", std::string(kMiB, '-'));
  const Fd file(open((mount() / "shared").c_str(), O_RDWR));
  Object object = Object::Share(file.get());
  const pid_t child = fork();
  if (child == 0) {
    Object::Share(open((mount() / "shared").c_str(), O_RDWR)).data<char>()[5000] = 'c';
    _exit(0);
  }
  waitpid(child, nullptr, 0);
  EXPECT_EQ(object.data<char>()[5000], 'c');
  object.data<char>()[5001] = 'p';
  object.Flush(5001, 1);
  EXPECT_EQ(ReadFile(mount().store_path() / "shared").substr(4999, 4), "-cp-");
  EXPECT_EQ(truce_lock(object.get(), 0, 1), ENOTSUP);
  EXPECT_EQ(ErrorOf([&] { Object::Share(file.get(), 2 * kMiB); }), EINVAL);
  object.Close();
}

}  // namespace
}  // namespace truce::test
