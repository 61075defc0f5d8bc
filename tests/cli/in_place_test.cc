// A directory that is served at its own path.

#include "tests/cli/cli.h"

namespace truce::test {
namespace {

// `home` lies under shared propagation, as all mounts do under systemd.
constexpr const char* kInPlaceSetUp = R"sh(
  umount --all --internal-only --lazy --no-canonicalize --types fuse.truce 2>/dev/null || true
  trap 'echo "failed at: $BASH_COMMAND" >&2' ERR
  mount --bind . .; cd "$PWD"; mount --make-shared .
  mkdir -p home/ann; echo old >home/ann/file; chown -R 65534:65534 home
  fails() { if "$@"; then return 1; fi; }
  eventually() { for _ in {1..600}; do if "$@"; then return; fi; sleep 0.05; done; false; }
  as_ann() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
  type_is() { [[ $(stat -f -c %T "$2") == $1* ]]; }
  served() { type_is fuse "$1"; }
  daemon() { ./truce status --json home | sed -n 's/^  "pid": \([0-9]*\).*/\1/p'; }
  mounts() { cut -d ' ' -f 5 /proc/self/mountinfo | grep -F "$PWD/" | sort || true; }
)sh";

class InPlace : public testing::Test {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_ROOT();
    TRUCE_NEEDS_FUSE();
  }

  ProcessResult RunScript(const std::string& script) const {
    return Contained(dir_, kInPlaceSetUp + script);
  }

  TempDir dir_;
};

TEST_F(InPlace, EverySpellingServesAllUsersAndUnmountingUncoversTheFiles) {
  EXPECT_OK(RunScript(R"sh(
    printf '[[mount]]\nstore = "home"\n' >truce.toml
    for words in home 'home home/.' '--config truce.toml'; do
      ./truce mount $words --memory 32M
      served home/ann
      as_ann sh -c 'echo new >>home/ann/file'
      ./truce mount $words 2>&1 | grep 'already mounted there'
      ./truce unmount home
      fails served home/ann
    done
    [[ $(cat home/ann/file) == $'old\nnew\nnew\nnew' ]])sh"));
}

TEST_F(InPlace, AnOrdinaryUserServesTheirOwnDirectoryAndTheMountsBelowIt) {
  EXPECT_OK(RunScript(R"sh(
    mkdir home/ann/disk; mount -t tmpfs none home/ann/disk; echo below >home/ann/disk/file
    as_ann ./truce mount home/ann --memory 32M
    as_ann stat -f -c %T home/ann | grep fuse
    as_ann sh -c 'cat home/ann/disk/file >>home/ann/file'
    as_ann ./truce unmount home/ann
    [[ $(cat home/ann/file) == $'old\nbelow' ]])sh"));
}

TEST_F(InPlace, APartitionKeepsItsRestrictionsAndItsSubmounts) {
  EXPECT_OK(RunScript(R"sh(
    mount -t tmpfs -o noexec,nodev none home
    mkdir -p home/a/disk; mount -t tmpfs none home/a/disk
    mkdir home/a/disk/inner; mount -t ramfs none home/a/disk/inner
    echo deep >home/a/disk/inner/file
    before=$(mounts)
    ./truce mount home --memory 32M 2>&1 | grep 'a/disk, like 1 more, stays visible'
    served home/a; type_is tmpfs home/a/disk; grep deep home/a/disk/inner/file
    findmnt -no OPTIONS -t fuse.truce "$PWD/home" | grep 'rw,nodev,noexec'
    for busy in home/a home/a/disk; do
      ./truce unmount home 3<$busy 2>&1 | grep 'it is busy'
      served home/a; grep deep home/a/disk/inner/file
    done
    ./truce unmount home
    [[ $(mounts) == "$before" ]])sh"));
}

TEST_F(InPlace, ACrashOrASignalLeavesTheSubmountsAndADeadMountIsReplaced) {
  EXPECT_OK(RunScript(R"sh(
    mkdir home/disk; mount -t tmpfs none home/disk
    mkdir home/disk/inner; mount -t tmpfs none home/disk/inner
    before=$(mounts)
    start() { ./truce mount home --memory 32M --log-file home/log; grep old home/ann/file; }
    crash() { kill -KILL "$(daemon)"; eventually fails stat -f home; }
    start; crash; start; crash
    ./truce unmount home
    [[ $(mounts) == "$before" ]]
    start; kill -TERM "$(daemon)"
    eventually grep 'everything is written' home/log
    [[ $(mounts) == "$before" ]])sh"));
}

TEST_F(InPlace, UnmountingASubmountReallyUnmountsIt) {
  EXPECT_OK(RunScript(R"sh(
    mkdir home/usb; mount -t tmpfs stick home/usb; touch home/usb/file
    ./truce mount home --memory 32M
    umount home/usb
    eventually fails grep ' stick ' /proc/self/mountinfo
    [[ ! -e home/usb/file ]]
    ./truce unmount home)sh"));
}

TEST_F(InPlace, AUsersOwnFuseMountBelowItIsKeptThoughRootMayNotEnterIt) {
  EXPECT_OK(RunScript(R"sh(
    as_ann mkdir home/ann/store home/ann/vault
    as_ann ./truce mount home/ann/store home/ann/vault --memory 32M
    before=$(mounts)
    ./truce mount home --memory 32M
    as_ann touch home/ann/vault/file
    ./truce unmount home
    [[ $(mounts) == "$before" ]]
    as_ann ./truce unmount home/ann/vault)sh"));
}

TEST_F(InPlace, WhatStaysOutsideFollowsARenameBeneathTheMount) {
  EXPECT_OK(RunScript(R"sh(
    mkdir -p home/ann/old/{app,disk}; mount -t tmpfs none home/ann/old/disk
    mkdir home/ann/old/disk/inner; mount -t ramfs none home/ann/old/disk/inner
    flock --no-fork home/ann/old/app/lock sh -c 'touch locked; exec sleep 60' &
    eventually test -e locked
    exec 3<home/ann
    ./truce mount home --memory 32M
    mv /proc/self/fd/3/old /proc/self/fd/3/new
    eventually fails test -e home/ann/old
    eventually type_is ramfs home/ann/new/disk/inner; type_is tmpfs home/ann/new/disk
    eventually fails served home/ann/new/app
    fails flock --nonblock home/ann/new/app/lock true
    ./truce unmount home)sh"));
}

TEST_F(InPlace, ASignalUncoversTheFilesOnlyOnceTheyAreWritten) {
  EXPECT_OK(RunScript(R"sh(
    ./truce mount home --memory 256M
    for i in {1..2000}; do echo "$i" >home/ann/f"$i"; done
    device=$(stat -c %d home)
    kill -TERM "$(daemon)"
    while [[ $(stat -c %d home || echo "$device") == "$device" ]]; do :; done
    [[ -z $(find home -type f -empty) ]])sh"));
}

TEST_F(InPlace, ABindMountOfTheDirectoryInsideItselfCausesNoLoop) {
  EXPECT_OK(RunScript(R"sh(
    mkdir -p home/jail/home elsewhere
    mount --bind home home/jail/home; mount --bind home elsewhere
    before=$(mounts)
    ./truce mount home --memory 32M
    find home >/dev/null 2>&1 || true
    grep old home/jail/home/ann/file; served elsewhere
    ./truce unmount home
    [[ $(mounts) == "$before" ]]
    as_ann ./truce mount home --memory 32M 2>&1 | grep 'inside its own store'
    [[ $(mounts) == "$before" ]])sh"));
}

TEST_F(InPlace, ADatabaseThatIsOpenStaysOneDatabase) {
  TRUCE_NEEDS_PROGRAM("sqlite3");
  EXPECT_OK(RunScript(R"sh(
    mkdir home/ann/app; db=$PWD/home/ann/app/db; mkfifo commands
    sqlite3 "$db" <commands >answers & exec 3>commands
    echo 'pragma journal_mode=wal; create table t(x); insert into t values (1); select 41;' >&3
    eventually grep 41 answers
    ./truce mount home/ann/app 2>&1 | grep 'close the program first'
    ./truce mount home --memory 32M 3>&- 2>&1 | grep 'app stays outside the mount while sqlite3'
    served home/ann; fails served home/ann/app
    sqlite3 "$db" 'insert into t values (2)'
    echo 'insert into t values (4); select 100 + sum(x) from t;' >&3
    eventually grep 107 answers
    exec 3>&-; wait
    eventually served home/ann/app
    [[ $(sqlite3 "$db" 'select sum(x) from t') == 7 ]]
    ./truce unmount home)sh"));
}

TEST_F(InPlace, ADatabaseThatWasOpenedBeforeACrashIsFoundAfterIt) {
  TRUCE_NEEDS_PROGRAM("sqlite3");
  EXPECT_OK(RunScript(R"sh(
    mkdir home/ann/app; mkfifo commands
    flock --no-fork home/ann/app/lock sh -c 'touch locked; exec sleep 60' & first=$!
    eventually test -e locked
    ./truce mount home --memory 32M
    sqlite3 home/ann/app/db <commands >answers & exec 3>commands
    echo 'pragma journal_mode=wal; create table t(x); select 41;' >&3
    eventually grep 41 answers
    kill "$first"
    kill -KILL "$(daemon)"; eventually fails stat -f home
    ./truce mount home --memory 32M 3>&-
    served home/ann; fails served home/ann/app
    exec 3>&-; wait
    ./truce unmount home)sh"));
}

TEST_F(InPlace, ALockThatIsHeldThroughABindMountElsewhereIsFound) {
  EXPECT_OK(RunScript(R"sh(
    mkdir volume
    unshare --mount sh -c 'mount --bind home/ann volume
      exec flock --no-fork volume/file sh -c "touch locked; exec sleep 60"' &
    eventually test -e locked
    ./truce mount home --memory 32M
    fails flock --nonblock home/ann/file true
    ./truce unmount home)sh"));
}

TEST_F(InPlace, AProgramThatWritesBeneathTheMountIsSeen) {
  EXPECT_OK(RunScript(R"sh(
    exec 3>>home/ann/file
    ./truce mount home --memory 32M
    grep old home/ann/file
    echo beneath >&3
    eventually grep beneath home/ann/file
    ./truce unmount home)sh"));
}

TEST_F(InPlace, ALockFromBeforeStillExcludesOthers) {
  EXPECT_OK(RunScript(R"sh(
    as_ann flock home/ann/file sh -c 'touch home/ann/locked; exec sleep 60' &
    eventually test -e home/ann/locked
    as_ann ./truce mount home 2>&1 | grep 'holds a lock on .*or mount as root'
    ./truce mount home --memory 32M
    fails flock --nonblock home/ann/file true
    ./truce unmount home)sh"));
}

TEST_F(InPlace, TheProgramItsConfigAndItsLogMayLieInTheDirectory) {
  EXPECT_OK(RunScript(R"sh(
    cp truce home/ann
    printf 'memory = "32M"\nlog-file = "log"\n[[mount]]\nstore = ".."\n' >home/ann/truce.toml
    home/ann/truce mount --config home/ann/truce.toml
    sed -i s/32M/40M/ home/ann/truce.toml
    kill -HUP "$(daemon)"
    eventually sh -c './truce status --json home | grep "budget_bytes.: 41943040"'
    home/ann/truce unmount home
    grep reloaded home/ann/log)sh"));
}

TEST(InPlaceErrors, TheSystemsOwnDirectoriesAreRefused) {
  for (const char* directory : {"/", "/etc", "/dev", "/proc"}) {
    EXPECT_TRUE(Refused(Truce({"mount", "--check", directory}), "the daemon itself needs"));
  }
}

}  // namespace
}  // namespace truce::test
