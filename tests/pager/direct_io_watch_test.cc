#include "vmarb/user/pager/process/direct_io_watch.h"

#include <linux/aio_abi.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <thread>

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

TEST(DirectIoWatch, GoesOnLookingAfterTheMainThreadHasExited) {
  const TempDir directory;
  WriteFile(directory / "file", "");
  const Fd file(open((directory / "file").c_str(), O_RDONLY));
  const std::string filesystem = FilesystemOf(directory / "file");
  const pid_t child = fork();
  if (child == 0) {
    alarm(20);
    std::thread(pause).detach();
    raise(SIGSTOP);
    syscall(SYS_exit, 0);
  }
  waitpid(child, nullptr, WUNTRACED);
  DirectIoWatch watch(child, {{filesystem}});
  kill(child, SIGCONT);
  EXPECT_TRUE(Eventually([&] { return ProcessView(child).StateOf(child) == 'Z'; }));

  EXPECT_FALSE(watch.Look());
  EXPECT_EQ(fcntl(file.get(), F_SETFL, O_DIRECT), 0);
  EXPECT_TRUE(watch.Look());
  kill(child, SIGKILL);
  waitpid(child, nullptr, 0);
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
