#include "tests/run/managed.h"

#include <sys/stat.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "vmarb/user/protocol/pager_setup.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce::test {

int NumberFromEnvironment(const char* name, int otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoi(text) : otherwise;
}

void Managed::SetUp() {
  TRUCE_NEEDS_FUSE();
  const absl::Status support = CheckUserfaultSupport();
  TRUCE_SKIP_UNLESS(support.ok(), MessageOf(support));
}

TestMount& Managed::Mount(const Argv& options, const SpawnOptions& spawn) {
  return mount_.emplace(StoreType::kDirectory, options, spawn);
}

Argv Managed::Run(const Argv& options, const Argv& program) {
  Argv command = {BuiltProgram("truce"), "run", "--pager=user", "--mount", mount().path()};
  command.insert(command.end(), options.begin(), options.end());
  command.emplace_back("--");
  command.insert(command.end(), program.begin(), program.end());
  return command;
}

std::filesystem::path Managed::PublicCopy() {
  namespace fs = std::filesystem;
  const fs::path build = fs::path(BuiltProgram("truce")).parent_path().parent_path();
  fs::path copy = mount().scratch().path();
  fs::create_directory(copy / "bin");
  for (const char* part : {"bin/truce", "bin/truce-guest", "lib"}) {
    fs::copy(build / part, copy / part, fs::copy_options::recursive);
  }
  return copy;
}

nlohmann::json Managed::StatusOf(pid_t process) {
  const nlohmann::json status = mount().Status();
  for (const nlohmann::json& entry : status["processes"]) {
    if (entry["pid"] == process) return entry;
  }
  return nlohmann::json::object();
}

std::unique_ptr<Subprocess> Managed::Start(const Argv& command, const SpawnOptions& options) {
  auto process = std::make_unique<Subprocess>(command, options);
  if (process->ReadLine(kPatience) != "ready") throw std::runtime_error(process->ErrorOutput());
  return process;
}

bool Managed::Check(Subprocess& guest) {
  return guest.Write("\n") && guest.ReadLine(kPatience) == "checked";
}

void Managed::ExpectOk(Subprocess& guest) {
  const ProcessResult result = guest.Finish(kPatience);
  EXPECT_OK(result);
  EXPECT_EQ(result.out, "ok\n");
}

pid_t Managed::PagerOf(pid_t process) {
  const std::string environment = ReadWholeFile(fmt::format("/proc/{}/environ", process)).value();
  const size_t name = environment.find("truce-pager/", environment.find(kPagerVariable));
  const std::string socket_name = environment.substr(name, environment.find(':', name) - name);
  const std::string sockets = ReadWholeFile("/proc/net/unix").value();
  for (const auto& entry : std::filesystem::directory_iterator("/proc")) {
    std::error_code error;
    const std::string link =
        read_symlink(entry.path() / fmt::format("fd/{}", int{kListenerFd}), error);
    if (!link.starts_with("socket:[")) continue;
    const std::string inode = link.substr(8, link.size() - 9);
    if (sockets.find(fmt::format(" {} @{}\n", inode, socket_name)) != std::string::npos) {
      return std::stoi(entry.path().filename());
    }
  }
  throw std::runtime_error("the process has no pager");
}

std::string Managed::SwapOf(pid_t process) {
  return fmt::format("/proc/{}/fd/{}", PagerOf(process), int{kSwapFd});
}

Bytes Managed::SpaceOf(const std::string& file) {
  struct stat info = {};
  return Bytes(stat(file.c_str(), &info) == 0 ? info.st_blocks * 512 : 0);
}

}  // namespace truce::test
