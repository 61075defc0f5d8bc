// Real browsers, with their sandboxes and as an ordinary user, open pages under `truce run`.

#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "tests/run/managed.h"

namespace truce::test {
namespace {

struct BrowserCase {
  const char* name;
  const char* browser;
  const char* pager;
  bool pressure;
};

void PrintTo(const BrowserCase& browser_case, std::ostream* out) { *out << browser_case.name; }

// While it lives, this thread and what it starts have a network with nothing but loopback.
class PrivateNetwork {
 public:
  PrivateNetwork() {
    if (unshare(CLONE_NEWNET) != 0) throw std::runtime_error("cannot make a network namespace");
    ifreq loopback = {};
    std::string_view("lo").copy(loopback.ifr_name, IFNAMSIZ);
    loopback.ifr_flags = IFF_UP | IFF_LOOPBACK;
    EXPECT_EQ(ioctl(Fd(socket(AF_INET, SOCK_DGRAM, 0)).get(), SIOCSIFFLAGS, &loopback), 0);
  }
  ~PrivateNetwork() { setns(original_.get(), CLONE_NEWNET); }

 private:
  const Fd original_{open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC)};
};

class Browsers : public Managed, public testing::WithParamInterface<BrowserCase> {
 protected:
  static constexpr gid_t kGroup = 100;

  void TearDown() override { mount_.reset(); }

  std::optional<PrivateNetwork> network_;
};

// TRUCE_BROWSER_PAGES=10 for the long run.
TEST_P(Browsers, OpenPagesWhoseScriptsFindTheirDataRight) {
  const auto [name, browser, pager, pressure] = GetParam();
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_PROGRAM("python3");
  TRUCE_NEEDS_PROGRAM(browser);
  const int pages = NumberFromEnvironment("TRUCE_BROWSER_PAGES", 2);
  const TempDir home;
  if (pressure && std::string_view(pager) == "kernel") {
    ASSERT_OK(home.StartSwapping("1G"));
  }
  network_.emplace();
  const char* budget = !pressure ? "4G" : std::string_view(browser) == "chromium" ? "160M" : "224M";
  Mount({"--memory", budget, "--penalty", "0", "--group", "users"});
  const std::filesystem::path copy = PublicCopy();
  std::filesystem::copy(TRUCE_BROWSE_SCRIPT, copy);
  SpawnOptions as_user = AsUser(kNobody, {kNobody, kGroup});
  as_user.directory = home.MakeDir("work");
  ASSERT_EQ(chown(as_user.directory.c_str(), kNobody, kNobody), 0);

  Subprocess driver({copy / "bin/truce", "run", "--pager", pager, "--mount", mount().path(), "--",
                     "python3", copy / "browse.py", browser, std::to_string(pages)},
                    as_user);
  for (int page = 1; page <= pages; ++page) {
    ASSERT_EQ(driver.ReadLine(std::chrono::minutes(3)), fmt::format("page {} is right", page))
        << driver.ErrorOutput();
  }
  const nlohmann::json status = mount().Status();
  const auto is_sandboxed = [](const nlohmann::json& process) {
    const std::string path = fmt::format("/proc/{}/status", process["pid"].get<pid_t>());
    return ReadWholeFile(path).value_or("").find("Seccomp:\t2") != std::string::npos;
  };
  EXPECT_TRUE(std::any_of(status["processes"].begin(), status["processes"].end(), is_sandboxed))
      << status;
  EXPECT_EQ(status["vm"]["page_outs"] > 0, pressure) << status;
  const ProcessResult result = driver.Finish(kPatience);
  EXPECT_OK(result);
  for (const char* trouble : {"truce:", "Sandbox: seccomp sandbox violation", "FATAL"}) {
    EXPECT_EQ(result.err.find(trouble), std::string::npos) << result.err;
  }
  fmt::print("{} page-outs, {} page-ins\n", status["vm"]["page_outs"].get<int64_t>(),
             status["vm"]["page_ins"].get<int64_t>());
}

std::vector<BrowserCase> BrowserCases() {
  std::vector<BrowserCase> cases = {{"ChromiumUser", "chromium", "user", true},
                                    {"FirefoxUser", "firefox-esr", "user", true},
                                    {"ChromiumKernel", "chromium", "kernel", true},
                                    {"FirefoxKernel", "firefox-esr", "kernel", true}};
  if (NumberFromEnvironment("TRUCE_BROWSER_PAGES", 0) > 0) {
    cases.push_back({"ChromiumUserAtEase", "chromium", "user", false});
    cases.push_back({"FirefoxUserAtEase", "firefox-esr", "user", false});
  }
  return cases;
}

INSTANTIATE_TEST_SUITE_P(Sandboxed, Browsers, testing::ValuesIn(BrowserCases()),
                         [](const auto& named) { return named.param.name; });

}  // namespace
}  // namespace truce::test
