// A direct read on NFS holds only a reference to its buffer's frames, which does not keep the agent
// from moving them. The test plays that read: it traces the agent, and writes into a moved frame
// after the pager has copied it.

#include <fcntl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "tests/run/managed.h"
#include "vmarb/user/pager/process/process_view.h"
#include "vmarb/user/protocol/kernel_abi.h"

namespace truce::test {
namespace {

class TracedAgent {
 public:
  explicit TracedAgent(pid_t process)
      : thread_(ProcessView(process).FindThread(kAgentThreadName).value_or(0)) {
    EXPECT_EQ(ptrace(PTRACE_SEIZE, thread_, 0, PTRACE_O_TRACESYSGOOD), 0);
    ptrace(PTRACE_INTERRUPT, thread_, 0, 0);
    waitpid(thread_, nullptr, __WALL);
  }
  ~TracedAgent() { ptrace(PTRACE_DETACH, thread_, 0, 0); }

  // Lets it run until it is about to make this system call.
  void RunUntil(long call) const {
    __ptrace_syscall_info info{};
    while (info.op != PTRACE_SYSCALL_INFO_ENTRY || static_cast<long>(info.entry.nr) != call) {
      info = Step();
    }
  }

  // Lets it run until it has moved a good part of a run, which only the heap can fill.
  abi::Move RunUntilMoved() const {
    while (true) {
      const __ptrace_syscall_info info = Step();
      if (info.op != PTRACE_SYSCALL_INFO_ENTRY || info.entry.nr != SYS_ioctl ||
          info.entry.args[1] != abi::kMove) {
        continue;
      }
      Step();
      abi::Move move{};
      iovec to = {&move, sizeof(move)};
      iovec from = {reinterpret_cast<void*>(info.entry.args[2]), sizeof(move)};
      process_vm_readv(thread_, &to, 1, &from, 1, 0);
      if (move.moved >= static_cast<int64_t>(kRunSize / 2)) return move;
    }
  }

 private:
  __ptrace_syscall_info Step() const {
    ptrace(PTRACE_SYSCALL, thread_, 0, 0);
    __ptrace_syscall_info info{};
    if (waitpid(thread_, nullptr, __WALL) != thread_ ||
        ptrace(PTRACE_GET_SYSCALL_INFO, thread_, sizeof(info), &info) < 0) {
      throw std::runtime_error("the agent has ended");
    }
    return info;
  }

  const pid_t thread_;
};

// Replaces a word of the process's memory, and returns the old one.
uint64_t ExchangeWord(pid_t process, uint64_t address, uint64_t word) {
  uint64_t old = 0;
  iovec remote = {reinterpret_cast<void*>(address), sizeof(word)};
  iovec before = {&old, sizeof(old)};
  iovec after = {&word, sizeof(word)};
  EXPECT_EQ(process_vm_readv(process, &before, 1, &remote, 1, 0), sizeof(word));
  EXPECT_EQ(process_vm_writev(process, &after, 1, &remote, 1, 0), sizeof(word));
  return old;
}

using DirectRead = Managed;

TEST_F(DirectRead, ThatBeginsJustBeforeAMoveReachesTheProgram) {
  constexpr uint64_t kData = 0x6461746164617461;
  // The pager sees a mount table in which every disk is NFS. Descriptor 9 is the file to read.
  Argv command = {"unshare", "--mount", "sh", "-c", R"(
    sed '/ - fuse/!s/ - [^ ]*/ - nfs/' /proc/$$/mountinfo >table &&
    mount --bind table /proc/$$/mountinfo && exec "$@" 9<table)", "sh"};
  for (const std::string& word : Squeezed(Guest("touch-on-request"))) command.push_back(word);
  const auto guest = Start(command, {.directory = mount().scratch().path()});
  const Fd file(static_cast<int>(syscall(SYS_pidfd_getfd, OpenPidfd(guest->pid()).get(), 9, 0)));

  abi::Move move{};
  uint64_t original = 0;
  {
    const TracedAgent agent(guest->pid());
    guest->Write("\n");
    move = agent.RunUntilMoved();
    ASSERT_EQ(fcntl(file.get(), F_SETFL, O_DIRECT), 0);
    // The pager's next request shows that it has its copy.
    agent.RunUntil(SYS_sendmsg);
    agent.RunUntil(SYS_recvmsg);
    original = ExchangeWord(guest->pid(), move.destination, kData);
  }
  EXPECT_EQ(guest->ReadLine(kPatience), "touched");
  EXPECT_EQ(ExchangeWord(guest->pid(), move.source, original), kData);
  EXPECT_TRUE(Eventually([&] {
    return StatusOf(guest->pid()).dump().find("direct I/O") != std::string::npos;
  })) << mount().Status();
  ExpectOk(*guest);
}

}  // namespace
}  // namespace truce::test
