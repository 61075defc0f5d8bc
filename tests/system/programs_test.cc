// Everyday programs on a mount whose budget is smaller than their files.

#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

class Programs : public testing::TestWithParam<StoreType> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    mount_.emplace(GetParam(), Argv{"--memory", "24M"});
  }

  // A script on the mount. $OUTSIDE is a directory beside it.
  ProcessResult OnMount(const std::string& script) const {
    return Shell(script, {.environment = {"OUTSIDE=" + mount_->scratch().path().string(),
                                          "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"},
                          .directory = mount_->path()});
  }

  std::optional<TestMount> mount_;
};

TEST_P(Programs, GitClonesRepacksAndFindsNoFault) {
  TRUCE_NEEDS_PROGRAM("git");
  WriteFile(mount_->scratch().MakeDir("origin") / "large", RandomBytes(MiB(12), 1));
  ASSERT_OK(OnMount(R"(
    commit() { git add -A; git -c user.name=t -c user.email=t@localhost commit -qm "$1"; }
    (cd "$OUTSIDE/origin"; git init -q; git config core.compression 0
     cp -r /usr/include/linux/netfilter headers; ln -s large link; commit first)
    git clone -q -c core.compression=0 "file://$OUTSIDE/origin" clone
    cd clone
    git mv headers moved
    echo more >>large
    commit second
    git gc -q --prune=now
    git checkout -q HEAD~)"));
  mount_->Remount();
  const ProcessResult check = OnMount(R"(
    git -C clone fsck --full --strict
    git -C clone status --porcelain
    diff -r -x .git "$OUTSIDE/origin" clone)");
  EXPECT_OK(check);
  EXPECT_EQ(check.out, "");
}

TEST_P(Programs, CMakeBuildsRunsAndRebuildsOnlyWhatChanged) {
  TRUCE_NEEDS_PROGRAM("cmake");
  TRUCE_NEEDS_PROGRAM("ninja");
  WriteFile(*mount_ / "CMakeLists.txt", R"(
    cmake_minimum_required(VERSION 3.25)
    project(answer C)
    add_library(answer SHARED answer.c)
    add_executable(main main.c)
    target_link_libraries(main answer))");
  WriteFile(*mount_ / "answer.c", "int Answer(void) { return 41; }");
  WriteFile(*mount_ / "main.c", "int Answer(void); int main(void) { return Answer(); }");
  EXPECT_EQ(OnMount("cmake -B build -G Ninja; ninja -C build; build/main").exit_code, 41);
  mount_->Remount();
  EXPECT_EQ(OnMount("cd build; ninja").out, "ninja: no work to do.\n");
  const ProcessResult rebuilt = OnMount("sed -i s/41/42/ answer.c; ninja -C build; build/main");
  EXPECT_EQ(rebuilt.exit_code, 42) << rebuilt;
  EXPECT_EQ(rebuilt.out.find("main.c"), std::string::npos) << rebuilt;
}

TEST_P(Programs, SqliteInWalModeServesTwoWritersAndAReader) {
  TRUCE_NEEDS_PROGRAM("sqlite3");
  const ProcessResult written = OnMount(R"sh(
    sql() { sqlite3 -bail -cmd '.timeout 30000' data.db; }
    sql <<<'PRAGMA journal_mode = WAL; CREATE TABLE t(writer, data, hash);'
    writer() {
      for _ in {1..40}; do
        echo "BEGIN IMMEDIATE;
              INSERT INTO t SELECT $1, randomblob(4000), NULL FROM generate_series(1, 80);
              UPDATE t SET hash = sha3(data) WHERE rowid > (SELECT max(rowid) - 80 FROM t);
              COMMIT;"
      done | sql
    }
    writer 1 & first=$!
    writer 2 & second=$!
    # A reader sees whole transactions only.
    for _ in {1..20}; do echo 'SELECT count(*) % 80 FROM t;'; done | sql | sort -u
    wait $first
    wait $second)sh");
  EXPECT_OK(written);
  EXPECT_EQ(written.out, "wal\n0\n");
  mount_->Remount();
  EXPECT_EQ(OnMount("sqlite3 data.db 'PRAGMA integrity_check;"
                    "SELECT writer, count(*) FROM t WHERE hash = sha3(data) GROUP BY writer'")
                .out,
            "ok\n1|3200\n2|3200\n");
}

INSTANTIATE_TEST_SUITE_P(Stores, Programs, BothStores(), testing::PrintToStringParamName());

}  // namespace
}  // namespace truce::test
