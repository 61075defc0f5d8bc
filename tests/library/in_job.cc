#include "tests/library/in_job.h"

#include <sys/mman.h>

#include <algorithm>
#include <cstring>

namespace truce::test {
namespace {

uint64_t WordAt(size_t offset, uint64_t version) {
  const uint64_t mixed = (offset + (version << 40) + 1) * 0x9e3779b97f4a7c15;
  return (mixed ^ mixed >> 29) * 0xbf58476d1ce4e5b9;
}

}  // namespace

bool InJob::inside() { return std::getenv("TRUCE_TEST_INSIDE") != nullptr; }

Argv InJob::Again(const Argv& options) {
  const testing::TestInfo& test = *testing::UnitTest::GetInstance()->current_test_info();
  return Run(options,
             {"env", "TRUCE_TEST_INSIDE=1", std::filesystem::read_symlink("/proc/self/exe"),
              fmt::format("--gtest_filter={}.{}", test.test_suite_name(), test.name()),
              "--gtest_brief=1"});
}

void InJob::Within(const Argv& options, const std::function<void()>& body) {
  if (inside()) return body();
  const ProcessResult result = RunProcess(Again(options), kPatience * 2);
  EXPECT_OK(result);
  EXPECT_NE(result.out.find("[  PASSED  ] 1 test"), std::string::npos);
}

void Stamp(std::byte* data, size_t offset, size_t size, uint64_t version) {
  auto* words = reinterpret_cast<uint64_t*>(data);
  for (size_t i = 0; i < size / 8; ++i) words[i] = WordAt(offset + i * 8, version);
}

bool HasStamp(const std::byte* data, size_t offset, size_t size, uint64_t version) {
  const auto* words = reinterpret_cast<const uint64_t*>(data);
  for (size_t i = 0; i < size / 8; ++i) {
    if (words[i] != WordAt(offset + i * 8, version)) return false;
  }
  return true;
}

size_t MappedBytes(const Object& object, size_t offset, size_t size) {
  std::vector<unsigned char> mapped(size / kSmallPage);
  EXPECT_EQ(mincore(object.data() + offset, size, mapped.data()), 0);
  return std::ranges::count(mapped, 1) * kSmallPage;
}

int ErrorOf(const std::function<void()>& call) {
  try {
    call();
    return 0;
  } catch (const ObjectError& error) {
    return error.code().value();
  }
}

FilePager::FilePager(size_t size)
    : size_(size),
      file_(memfd_create("pages", MFD_CLOEXEC)),
      callbacks_{.context = this,
                 .read =
                     [](void* context, size_t offset, void* data, size_t length) {
                       auto& self = *static_cast<FilePager*>(context);
                       ++self.reads;
                       EXPECT_EQ(pread(self.file_.get(), data, length, offset), length);
                       return static_cast<truce_data>(self.on_read(offset));
                     },
                 .write =
                     [](void* context, size_t offset, const void* data, size_t length) {
                       auto& self = *static_cast<FilePager*>(context);
                       if (const int error = self.on_write(offset)) return error;
                       EXPECT_EQ(pwrite(self.file_.get(), data, length, offset), length);
                       ++self.writes;
                       return 0;
                     },
                 .unlock_request =
                     [](void* context, truce_object* object, size_t offset, size_t /*length*/) {
                       auto& self = *static_cast<FilePager*>(context);
                       if (self.on_unlock_request) self.on_unlock_request(object, offset);
                     }} {
  for (size_t offset = 0; offset < size; offset += kMiB)
    Put(offset, std::min(kMiB, size - offset), 0);
}

ObjectOptions FilePager::Options(size_t page_size, unsigned flags) const {
  ObjectOptions options(size_);
  options.page_size = page_size;
  options.flags = flags;
  options.pager = &callbacks_;
  return options;
}

void FilePager::Put(size_t offset, size_t size, uint64_t version) const {
  std::vector<std::byte> content(size);
  Stamp(content.data(), offset, size, version);
  EXPECT_EQ(pwrite(file_.get(), content.data(), size, offset), size);
}

bool FilePager::Has(size_t offset, size_t size, uint64_t version) const {
  std::vector<std::byte> content(size);
  return pread(file_.get(), content.data(), size, offset) == std::ssize(content) &&
         HasStamp(content.data(), offset, size, version);
}

}  // namespace truce::test
