// The commands that watch and steer: top, the metrics, doctor, warm and evict.

#include <gmock/gmock.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>

#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

// A tmux server of its own, with one window.
class Tmux {
 public:
  Tmux(const TempDir& dir, const std::string& command) : socket_(dir / "tmux") {
    dir.AtCleanup("tmux -S " + ShellQuote(socket_) + " kill-server");
    Do({"new-session", "-d", "-x", "120", "-y", "30", command + "; echo ended $?; sleep 60"});
  }

  std::string Do(Argv words) const {
    words.insert(words.begin(), {"tmux", "-u", "-f", "/dev/null", "-S", socket_});
    return RunProcess(words, kPatience, {{"LC_ALL=C.UTF-8", "SHELL=/bin/sh"}}).out;
  }

  // The screen, once it shows `text`.
  std::string Await(const std::string& text) const {
    std::string screen;
    Eventually([&] { return (screen = Do({"capture-pane", "-p"})).find(text) != screen.npos; });
    EXPECT_THAT(screen, HasSubstr(text));
    return screen;
  }

 private:
  std::string socket_;
};

// Holds a loopback port until it is reset.
Fd TakePort(std::string& port) {
  Fd listener(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t size = sizeof address;
  EXPECT_EQ(bind(listener.get(), reinterpret_cast<sockaddr*>(&address), size), 0);
  listen(listener.get(), 1);
  getsockname(listener.get(), reinterpret_cast<sockaddr*>(&address), &size);
  port = std::to_string(ntohs(address.sin_port));
  return listener;
}

TEST(Top, FitsWideAndNarrowAndShowsAHostileNameHarmlessly) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("tmux");
  const TestMount mount(StoreType::kDirectory, {"--penalty", "90s"});
  WriteFile(mount / "file", RandomBytes(MiB(8), 1));
  const Subprocess program(
      mount.Managed({"bash", "-c", R"(printf 'a\e[2J\rb' >/proc/$$/comm; read -r)"}));
  const Tmux tmux(mount.scratch(), fmt::format("{} top {} --interval 100ms", BuiltProgram("truce"),
                                               mount.path().string()));
  const auto shows_everything =
      AllOf(HasSubstr("budget 64 MiB"), ContainsRegex(R"(\[F+P*o*\.+])"),
            HasSubstr("penalty 1m30s"), HasSubstr("hit ratio"), HasSubstr("dirty"),
            HasSubstr("swapped"), HasSubstr("99%"), HasSubstr(std::to_string(program.pid())));
  EXPECT_THAT(tmux.Await(R"(a\x1b[2J\x0db)"), AllOf(shows_everything, HasSubstr("USER")));
  tmux.Do({"resize-window", "-x", "40"});
  EXPECT_THAT(tmux.Await("SWAPPED  COMMAND"), AllOf(shows_everything, Not(HasSubstr("USER"))));
  tmux.Do({"resize-window", "-x", "9", "-y", "2"});
  tmux.Await("Truce   /\n");
  tmux.Do({"resize-window", "-x", "80", "-y", "24"});
  tmux.Do({"send-keys", "q"});
  EXPECT_THAT(tmux.Await("ended 0"), Not(HasSubstr("budget")));

  EXPECT_THAT(Truce({"top", mount.path(), "--interval", "50ms"}).out,
              AllOf(shows_everything, Not(HasSubstr("\x1b"))));
  EXPECT_TRUE(Refused(Truce({"top", mount.path(), "--interval", "0"}), "lies between"));
}

TEST(Metrics, AreOnLoopbackPassPromtoolAndCountRealWaits) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("promtool");
  TRUCE_NEEDS_PROGRAM("curl");
  std::string port;
  Fd taken = TakePort(port);
  const TempDir dir;
  EXPECT_TRUE(Refused(Truce({"mount", dir.MakeDir("a"), dir.MakeDir("b"), "--metrics", port}),
                      "the port is taken"));
  taken.Reset();
  const TestMount mount(StoreType::kDirectory, {"--metrics", port, "--penalty", "inf"});
  EXPECT_THAT(ReadFile("/proc/net/tcp"),
              HasSubstr(fmt::format("0100007F:{:04X}", std::stoi(port))));
  WriteFile(mount / "file", "text");
  ASSERT_OK(mount.client().Sync());
  auto program = InteractiveProgram::Start({BuiltProgram("truce"), "run", "--mount", mount.path(),
                                            "--limit", "8M", BuiltProgram("truce-interactive")},
                                           MiB(12));
  ASSERT_OK(program);
  ASSERT_TRUE(Eventually([&] { return program->Touch().ok() && mount.Stat("/vm/page_ins") > 0; }));

  const ProcessResult scrape = Shell("curl -sSf --noproxy '*' 127.0.0.1:" + port +
                                         "/metrics >text; promtool check metrics <text; cat text",
                                     {.directory = dir.path()});
  ASSERT_OK(scrape);
  EXPECT_THAT(scrape.out, AllOf(ContainsRegex("\ntruce_budget_bytes 67108864(.0*)?\n"),
                                HasSubstr("\ntruce_penalty_seconds +Inf\n"),
                                HasSubstr("\ntruce_store_write_seconds_count 1\n"),
                                ContainsRegex("truce_vm_fault_seconds_bucket.le=..Inf.. [1-9]")));
}

TEST(Metrics, AreOffByDefault) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  const std::string sockets =
      Shell(fmt::format("ls -l /proc/{}/fd | grep -v ' [012] ->' | grep -c socket:", mount.pid()))
          .out;
  EXPECT_EQ(sockets, "1\n") << "the control socket alone";
}

TEST(Doctor, PassesALiveMountAndGivesTheFixForADeadOne) {
  TRUCE_NEEDS_FUSE();
  TestMount mount;
  const ProcessResult live = Truce({"doctor", mount.path()});
  EXPECT_OK(live);
  EXPECT_THAT(live.out, AllOf(HasSubstr("is served by process"), HasSubstr(mount.store())));
  const ProcessResult in_ram = Truce({"doctor", mount.path(), "--swap-dir", "/dev/shm"});
  EXPECT_EQ(in_ram.exit_code, 1);
  EXPECT_THAT(in_ram.out,
              ContainsRegex("FAILED +swap .* held in RAM\n +fix: mount with a --swap-dir"));
  mount.Kill(SIGKILL);
  const ProcessResult dead = Truce({"doctor", mount.path()});
  EXPECT_EQ(dead.exit_code, 1);
  EXPECT_THAT(dead.out, ContainsRegex("is dead.*\n +fix: .*truce unmount"));
}

TEST(Doctor, WarnsOfABudgetThatCrowdsProgramsAndOfAGroupThatCannotEnter) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  const TestMount unwise(StoreType::kDirectory, {"--memory", "100%", "--group", "users"});
  const ProcessResult warned = Truce({"doctor", unwise.path()});
  EXPECT_OK(warned);
  EXPECT_THAT(warned.out, AllOf(ContainsRegex("warning +budget [^\n]*\n +fix: .*memory=auto"),
                                ContainsRegex("warning +group [^\n]*\n +fix: .*allow_other"),
                                ContainsRegex("lending +the system('s)? (has|swap)")));
  const TestMount wise(StoreType::kDirectory,
                       {"--memory", "auto", "--group", "users", "-o", "allow_other"});
  EXPECT_THAT(
      Truce({"doctor", wise.path()}).out,
      AllOf(ContainsRegex("ok +budget +auto"), testing::Not(ContainsRegex("warning +group"))));
}

TEST(Doctor, GivesTheFixForAMissingDevicePrivilegeAgentAndStore) {
  TRUCE_NEEDS_ROOT();
  const TempDir dir;
  const ProcessResult result = Contained(dir, R"(
    umount --all --internal-only --lazy --no-canonicalize --types fuse.truce 2>/dev/null || true
    mount -t tmpfs none /dev
    setpriv --bounding-set -sys_admin,-sys_ptrace ./truce doctor missing)");
  EXPECT_EQ(result.exit_code, 1);
  for (const char* finding :
       {"FUSE is not available[^\n]*\n +fix: run \"modprobe fuse\"",
        "lacks CAP_SYS_ADMIN[^\n]*\n +fix", "without CAP_SYS_PTRACE[^\n]*\n +fix",
        "is incomplete[^\n]*\n +fix", "no directory for the store[^\n]*\n +fix"}) {
    EXPECT_THAT(result.out, ContainsRegex(finding));
  }
}

TEST(Doctor, SaysThatFilesWorkOnAKernelTooOldForJobs) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("strace");
  const TempDir dir;
  // Such a kernel refuses the features that the userfaultfd is asked for.
  const ProcessResult result = Shell(R"(
    old() { strace -o /dev/null -e trace=ioctl -e inject=ioctl:error=EINVAL "$TRUCE" "$@"; }
    mkdir store mnt
    old mount store mnt --foreground &
    until "$TRUCE" sync mnt; do sleep 0.05; done
    echo text >mnt/file
    "$TRUCE" run --pager user --mount mnt true 2>&1 || true
    old doctor mnt
    "$TRUCE" unmount mnt
    cat store/file)",
                                     {{"TRUCE=" + BuiltProgram("truce")}, dir.path()});
  EXPECT_OK(result);
  EXPECT_THAT(result.out, AllOf(ContainsRegex("^truce: cannot manage memory: Linux [^ ]* lacks"),
                                ContainsRegex("warning +kernel .* the filesystem still works"),
                                testing::EndsWith("\ntext\n")));
}

TEST(WarmAndEvict, WarmedFilesOutlastAScanAndEvictedOnesLoseNothing) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"--memory", "48M"});
  const std::string data = RandomBytes(MiB(8), 1);
  std::filesystem::create_directory(mount / "tree");
  WriteFile(mount / "tree/file", data);
  std::filesystem::create_hard_link(mount / "tree/file", mount / "tree/same");
  std::filesystem::create_symlink("/usr", mount / "tree/link");
  Fd file(open((mount / "tree/file").c_str(), O_RDWR | O_CLOEXEC));
  auto* mapped = static_cast<char*>(mmap(nullptr, 1, PROT_WRITE, MAP_SHARED, file.get(), 0));
  *mapped = '!';

  EXPECT_THAT(Truce({"evict", mount / "tree"}).out, ContainsRegex("^Evicted 1 file, .* MiB freed"));
  EXPECT_TRUE(Eventually([&] { return mount.Stat("/file/resident_bytes") == 0; }));
  EXPECT_TRUE(ReadFile(mount.store_path() / "tree/file") == "!" + data.substr(1));
  munmap(mapped, 1);
  file.Reset();

  EXPECT_EQ(Truce({"warm", mount / "tree"}).out, "Warmed 1 file, 8 MiB\n");
  ASSERT_OK(Shell("truncate -s 128M scan; cat scan >/dev/null", {.directory = mount.path()}));
  const int64_t misses = mount.Stat("/file/misses");
  EXPECT_TRUE(ReadFile(mount / "tree/file") == "!" + data.substr(1));
  EXPECT_EQ(mount.Stat("/file/misses"), misses);

  EXPECT_THAT(Truce({"warm", mount / "scan"}).err, HasSubstr("has room for only"));
  EXPECT_TRUE(Refused(Truce({"warm", mount / "none"}), "No such file"));
  EXPECT_TRUE(Refused(Truce({"evict", mount / "tree/link"}), "is not on a Truce mount"));
}

TEST(Cached, ShowsTheShareOfEachPathAndLoadsNothing) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount;
  const auto cached = [&](Argv words) {
    words.insert(words.begin(), "cached");
    return Truce(words, {.directory = mount.path()}).out;
  };
  ASSERT_OK(
      Shell("mkdir tree; head -c 1M /dev/urandom >tree/hot; head -c 3M /dev/urandom | "
            "split -b 64K - tree/cold",
            {.directory = mount.path()}));
  ASSERT_OK(Truce({"evict", mount / "tree"}));
  ASSERT_TRUE(Eventually([&] { return mount.Stat("/file/resident_bytes") == 0; }));
  ASSERT_OK(Truce({"warm", mount / "tree/hot"}));
  for (int look = 0; look < 2; ++look) {
    EXPECT_EQ(cached({"tree", "tree/hot"}),
              "cached   size  share  files  path\n"
              " 1 MiB  4 MiB    25%     49  tree\n"
              " 1 MiB  1 MiB   100%      1  tree/hot\n");
  }
  const nlohmann::json each = nlohmann::json::parse(cached({"--files", "--json", "tree"}));
  EXPECT_EQ(each["paths"].size(), 49);
  EXPECT_TRUE(Refused(Truce({"cached", "/usr"}), "is not on a Truce mount"));
}

TEST(WarmAndEvict, ShowABarOnATerminal) {
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("script");
  const TestMount mount;
  WriteFile(mount / "file", "text");
  const std::string warm = BuiltProgram("truce") + " warm " + mount.path().string();
  EXPECT_THAT(RunProcess({"script", "-qec", warm, "/dev/null"}, kPatience).out,
              ContainsRegex(R"(\[[#.]+] +[0-9]+% warmed . of 1 files)"));
}

}  // namespace
}  // namespace truce::test
