#include <array>

#include "base/clock.h"
#include "tools/bench/files/parts.h"
#include "tools/bench/harness/script.h"
#include "tools/bench/workloads/header_tree.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

// In the order in which they run, with their titles.
constexpr std::array<std::pair<const char*, const char*>, 5> kTreeMeasures = {
    {{"untar", "untar"},
     {"first_grep", "grep -r, cold"},
     {"second_grep", "The second grep -r"},
     {"git_status", "git status"},
     {"rm", "rm -r"}}};

constexpr const char* kTreeSearch = "grep -rF mutex tree || test $? = 1";

// git reads a file again if it is no older than the index, so the files get an old time.
constexpr const char* kArchiveTree =
    "tar --create --sort=name --mtime=2020-01-01 --file tree.tar tree";

// rclone has no file modes. `git status` reads no object, so their compression plays no part.
constexpr const char* kCommitTree = R"(
    git init --quiet --template=
    git config core.fileMode false
    git config core.compression 0
    git config gc.auto 0
    git add tree
    git -c user.name=truce -c user.email= commit --quiet --message tree
    git repack -adq --window=0)";

// What every contender starts from.
struct TreeSource {
  static absl::StatusOr<TreeSource> Make(const FsContest& contest) {
    TreeSource source = {contest.testbed.scratch().path() / "source"};
    TRUCE_ASSIGN_OR_RETURN(source.size, CopyHeaders(contest.options.headers, contest.options.files,
                                                    source.directory / "tree"));
    const char* commit = contest.Wants("git_status") ? kCommitTree : "";
    TRUCE_ASSIGN_OR_RETURN(
        source.matches,
        RunScript(source.directory,
                  fmt::format("{}\n{}\n{}\nrm -r tree", kArchiveTree, commit, kTreeSearch)));
    return source;
  }

  fs::path directory;  // With tree.tar, and a .git that has the tree.
  Bytes size;
  std::string matches;
};

absl::Status TimeTree(FsContest& contest, const TreeSource& source, const std::string& name,
                      FsTimes& times) {
  TRUCE_ASSIGN_OR_RETURN(Contender contender,
                         Contender::Start(contest.testbed, name, contest.options.memory));
  // The order of grep's output follows the listings, so only its length is compared.
  const auto time = [&](const char* measure, const std::string& script, size_t output_size = 0) {
    const Instant start = SystemClock().Now();
    TRUCE_ASSIGN_OR_RETURN(const std::string output, RunScript(contender.path(), script));
    times[measure][name].push_back(SystemClock().Now() - start);
    if (output.size() == output_size) return absl::OkStatus();
    return Error("{:?} gave a wrong result on {}", script, name);
  };
  const std::string from = ShellQuote(source.directory.native());
  TRUCE_RETURN_IF_ERROR(time("untar", "tar --extract --file " + from + "/tree.tar"));
  // Each step leaves the caches as the next one expects them, so these two always run before those.
  if (contest.Wants("first_grep") || contest.Wants("second_grep") || contest.Wants("git_status") ||
      contest.Wants("rm")) {
    TRUCE_RETURN_IF_ERROR(contender.Chill());
    TRUCE_RETURN_IF_ERROR(time("first_grep", kTreeSearch, source.matches.size()));
    TRUCE_RETURN_IF_ERROR(time("second_grep", kTreeSearch, source.matches.size()));
  }
  if (contest.Wants("git_status")) {
    TRUCE_RETURN_IF_ERROR(
        RunScript(contender.path(), "cp -r " + from + "/.git . && git status").status());
    TRUCE_RETURN_IF_ERROR(time("git_status", "git status --porcelain"));
  }
  if (contest.Wants("rm")) TRUCE_RETURN_IF_ERROR(time("rm", "rm -r tree </dev/null"));
  return contender.Finish();
}

}  // namespace

absl::Status RunTree(FsContest& contest) {
  contest.Show(0, "making the tree");
  TRUCE_ASSIGN_OR_RETURN(const TreeSource source, TreeSource::Make(contest));
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(source.size * 5));
  contest.report.settings.push_back({"tree_bytes", "tree", source.size});
  FsTimes times;
  for (int round = 0; round < contest.options.rounds; ++round) {
    for (const std::string& name : contest.contenders) {
      contest.Show(round, "the tree on " + name);
      TRUCE_RETURN_IF_ERROR(TimeTree(contest, source, name, times));
    }
  }
  for (const auto& [measure, title] : kTreeMeasures) {
    if (contest.Wants(measure)) AddTimeTable(contest, measure, title, times[measure]);
  }
  return absl::OkStatus();
}

}  // namespace truce
