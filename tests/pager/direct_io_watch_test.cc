#include "vmarb/user/pager/process/direct_io_watch.h"

#include <unistd.h>

#include "tests/support/support.h"

namespace truce::test {
namespace {

// The test's own disk stands in for a filesystem that does not pin.
TEST(DirectIoWatch, FindsOnlyADirectReaderOnAListedFilesystemAndRemembersIt) {
  const TempDir directory;
  const std::string path = directory / "file";
  WriteFile(path, "");
  const std::string types = Shell("findmnt -no FSTYPE -T " + ShellQuote(path) + " | tail -1").out;
  DirectIoWatch listed(getpid(), {{types.substr(0, types.find('\n'))}});
  DirectIoWatch unlisted(getpid(), {{"nfs"}});

  const Fd buffered(open(path.c_str(), O_RDONLY));
  const Fd writer(open(path.c_str(), O_WRONLY | O_DIRECT));
  EXPECT_FALSE(listed.Look());
  Fd reader(open(path.c_str(), O_RDWR | O_DIRECT));
  ASSERT_TRUE(reader.valid());
  EXPECT_FALSE(unlisted.Look());
  EXPECT_TRUE(listed.Look());
  reader.Reset();
  EXPECT_TRUE(listed.Look());
}

}  // namespace
}  // namespace truce::test
