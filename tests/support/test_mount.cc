#include "tests/support/test_mount.h"

#include <csignal>
#include <iostream>
#include <nlohmann/json.hpp>
#include <stdexcept>

namespace truce::test {
namespace {

constexpr std::string_view kVolumePrefix = "rocksdb:";

void Require(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(std::string(MessageOf(status)));
}

}  // namespace

void PrintTo(StoreType type, std::ostream* out) {
  *out << (type == StoreType::kDirectory ? "Directory" : "RocksDb");
}

TestMount::TestMount(StoreType type, Argv options, SpawnOptions spawn)
    : store_(type == StoreType::kDirectory
                 ? scratch_.MakeDir("store").string()
                 : std::string(kVolumePrefix) + (scratch_ / "store").string()),
      options_(std::move(options)),
      spawn_(std::move(spawn)) {
  Mount();
}

TestMount::TestMount(std::string store, Argv options, SpawnOptions spawn)
    : store_(std::move(store)), options_(std::move(options)), spawn_(std::move(spawn)) {
  Mount();
}

TestMount::~TestMount() {
  if (running_) {
    // Unlike `truce unmount`, this does not mind the files that a test still has open.
    const ProcessResult result = Kill(SIGTERM);
    EXPECT_TRUE(result.ok()) << "the daemon ended with status " << result.exit_code;
  }
  if (testing::Test::HasFailure()) std::cerr << "The daemon's log:\n" << Log();
}

std::filesystem::path TestMount::store_path() const {
  return store_.substr(store_.starts_with(kVolumePrefix) ? kVolumePrefix.size() : 0);
}

std::string TestMount::Log() const {
  return earlier_logs_ + (running_ ? running_->daemon().ErrorOutput() : "");
}

nlohmann::json TestMount::Status() const {
  const absl::StatusOr<std::string> text = client().StatusJson();
  Require(text.status());
  return nlohmann::json::parse(*text);
}

int64_t TestMount::Stat(const std::string& pointer) const {
  return Status().at(nlohmann::json::json_pointer(pointer));
}

Argv TestMount::Managed(const Argv& program) const {
  Argv argv = {BuiltProgram("truce"), "run", "--pager=user", "--mount", path(), "--"};
  argv.insert(argv.end(), program.begin(), program.end());
  return argv;
}

void TestMount::Mount() {
  // The last of two equal options counts.
  Argv options = {"--memory", "64M"};
  options.insert(options.end(), options_.begin(), options_.end());
  auto started = ChildMount::Start(BuiltProgram("truce"), store_, mountpoint_, options, spawn_);
  Require(started.status());
  running_.emplace(*std::move(started));
}

void TestMount::Unmount() {
  Require(client().Unmount(/*force=*/false));
  const ProcessResult result = AwaitExit();
  if (!result.ok()) Require(Error("the daemon ended with status {}", result.exit_code));
}

void TestMount::Remount() {
  Unmount();
  Mount();
}

ProcessResult TestMount::Kill(int signal) {
  running_.value().daemon().Signal(signal);
  running_->daemon().Signal(SIGCONT);
  return AwaitExit();
}

ProcessResult TestMount::AwaitExit() {
  ProcessResult result = running_.value().daemon().Finish(kPatience);
  earlier_logs_ += result.err;
  running_.reset();
  return result;
}

}  // namespace truce::test
