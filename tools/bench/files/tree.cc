#include <algorithm>
#include <array>
#include <optional>

#include "base/clock.h"
#include "tools/bench/files/parts.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

// Those that are timed, with their titles.
constexpr std::array<std::pair<const char*, const char*>, 5> kTreeMeasures = {
    {{"untar", "untar"},
     {"first_grep", "grep -r, cold"},
     {"second_grep", "The second grep -r"},
     {"git_status", "git status"},
     {"rm", "rm -r"}}};

constexpr const char* kTreeSearch = "grep -rF mutex tree || test $? = 1";

// The output of a script that must succeed. The user's own settings for git play no part.
absl::StatusOr<std::string> RunInTree(const fs::path& directory, const std::string& script) {
  return OutputOf(
      {"sh", "-ec", script}, std::chrono::minutes(30),
      {.environment = {"LC_ALL=C", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1",
                       "GIT_DIR=.git", "GIT_WORK_TREE=.", "GIT_INDEX_FILE=.git/index"},
       .directory = directory});
}

// Copies `count` files, going over `headers` as often as that takes. Returns their size.
absl::StatusOr<Bytes> CopyHeaders(const fs::path& headers, int count, const fs::path& to) {
  std::error_code error;
  std::vector<fs::path> files;
  for (fs::recursive_directory_iterator entry(headers, error), end; !error && entry != end;
       entry.increment(error)) {
    const bool hidden = entry->path().filename().native().starts_with('.');
    if (hidden) entry.disable_recursion_pending();
    if (!hidden && fs::is_regular_file(entry->symlink_status(error)))
      files.push_back(entry->path());
  }
  if (error) return Error("cannot read {}: {}", headers.string(), error.message());
  if (files.empty()) return Error("{} has no files; name another --headers", headers.string());
  std::ranges::sort(files);

  Bytes size;
  for (int i = 0; i < count; ++i) {
    const fs::path& file = files[i % files.size()];
    const fs::path copy = to / std::to_string(i / files.size()) / file.lexically_relative(headers);
    fs::create_directories(copy.parent_path(), error);
    if (!error) fs::copy_file(file, copy, error);
    if (!error) size += Bytes(static_cast<int64_t>(fs::file_size(copy, error)));
    if (error) return Error("cannot copy {}: {}", file.string(), error.message());
  }
  return size;
}

// What every contender starts from.
struct TreeSource {
  static absl::StatusOr<TreeSource> Make(const FsContest& contest) {
    TreeSource source = {contest.testbed.scratch().path() / "source"};
    TRUCE_ASSIGN_OR_RETURN(source.size, CopyHeaders(contest.options.headers, contest.options.files,
                                                    source.directory / "tree"));
    // git reads a file again if it is no older than the index, so they get an old time.
    TRUCE_ASSIGN_OR_RETURN(source.matches, RunInTree(source.directory, fmt::format(R"(
        tar --create --sort=name --mtime=2020-01-01 --file tree.tar tree
        git init --quiet --template=
        git config core.fileMode false
        git config core.compression 0
        git config gc.auto 0
        git add tree
        git -c user.name=truce -c user.email= commit --quiet --message tree
        git repack -adq --window=0
        {}
        rm -r tree)",
                                                                                   kTreeSearch)));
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
    TRUCE_ASSIGN_OR_RETURN(const std::string output, RunInTree(contender.path(), script));
    times[measure][name].push_back(SystemClock().Now() - start);
    if (output.size() == output_size) return absl::OkStatus();
    return Error("{:?} gave a wrong result on {}", script, name);
  };
  const std::string from = ShellQuote(source.directory.native());
  TRUCE_RETURN_IF_ERROR(time("untar", "tar --extract --file " + from + "/tree.tar"));
  TRUCE_RETURN_IF_ERROR(contender.Chill());
  TRUCE_RETURN_IF_ERROR(time("first_grep", kTreeSearch, source.matches.size()));
  TRUCE_RETURN_IF_ERROR(time("second_grep", kTreeSearch, source.matches.size()));
  TRUCE_RETURN_IF_ERROR(
      RunInTree(contender.path(), "cp -r " + from + "/.git . && git status").status());
  TRUCE_RETURN_IF_ERROR(time("git_status", "git status --porcelain"));
  TRUCE_RETURN_IF_ERROR(time("rm", "rm -r tree </dev/null"));
  return contender.Finish();
}

std::vector<Record> TreeRows(const char* measure, const std::vector<std::string>& names,
                             FsTimes& times) {
  std::optional<Duration> best_peer;
  for (const std::string& name : names) {
    if (!Contender::IsPeer(name)) continue;
    best_peer = std::min(best_peer.value_or(kForever), Summary::Of(times[measure][name]).median);
  }
  std::vector<Record> rows;
  for (const std::string& name : names) {
    const Summary time = Summary::Of(times[measure][name]);
    Field ratio = {"speed_ratio", "Speed to best peer"};
    if (best_peer) ratio.value = RatioOf(*best_peer, time.median);
    rows.push_back({{"measure", "", std::string(measure)},
                    {"contender", "On", name},
                    {"median_seconds", "Median", time.median},
                    {"min_seconds", "Min", time.min},
                    {"max_seconds", "Max", time.max},
                    ratio});
  }
  return rows;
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
    contest.report.sections.push_back({title, TreeRows(measure, contest.contenders, times)});
  }
  return absl::OkStatus();
}

}  // namespace truce
