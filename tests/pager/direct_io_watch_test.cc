#include "vmarb/user/pager/process/direct_io_watch.h"

#include <linux/aio_abi.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "tests/support/support.h"

namespace truce::test {
namespace {

// The test's own disk stands in for a filesystem that does not pin.
std::string FilesystemOf(const std::string& path) {
  const std::string types = Shell("findmnt -no FSTYPE -T " + ShellQuote(path) + " | tail -1").out;
  return types.substr(0, types.find('\n'));
}

TEST(DirectIoWatch, FindsOnlyADirectReaderOnAListedFilesystemAndRemembersIt) {
  const TempDir directory;
  const std::string path = directory / "file";
  WriteFile(path, "");
  DirectIoWatch listed(getpid(), {{FilesystemOf(path)}});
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

TEST(DirectIoWatch, FindsAsynchronousIoWhoseDescriptorMayBeClosed) {
  DirectIoWatch listed(getpid(), {{FilesystemOf("/")}});
  DirectIoWatch unlisted(getpid(), {{"none-such"}});
  EXPECT_FALSE(listed.Look());

  aio_context_t context = 0;
  TRUCE_SKIP_UNLESS(syscall(SYS_io_setup, 1, &context) == 0, "needs AIO");
  EXPECT_FALSE(unlisted.Look());
  EXPECT_TRUE(listed.Look());
  syscall(SYS_io_destroy, context);
}

}  // namespace
}  // namespace truce::test
