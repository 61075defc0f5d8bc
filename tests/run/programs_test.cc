// Real programs give the same results while they are being paged as they do without Truce.

#include "tests/run/managed.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

class RealPrograms : public Managed {
 protected:
  void ExpectNativeResult(const std::string& limit, const std::string& script) {
    const TempDir native_directory;
    const TempDir directory;
    // Servers that a script leaves behind when it fails.
    for (const TempDir* each : {&native_directory, &directory}) {
      each->AtCleanup(fmt::format("for p in $(head -qn1 {}/*.pid); do kill -9 $p; done",
                                  ShellQuote(each->path().string())));
    }
    const Argv command = {"bash", "-c", "set -euo pipefail\n" + script};
    const ProcessResult native = RunProcess(command, 1min, {.directory = native_directory.path()});
    ASSERT_OK(native);
    ASSERT_NE(native.out, "");

    Mount({"--memory", "1G"});
    const ProcessResult paged =
        RunProcess(Run({"--limit", limit}, command), 3min, {.directory = directory.path()});
    EXPECT_OK(paged);
    EXPECT_EQ(paged.out, native.out);
    EXPECT_TRUE(Eventually([&] { return mount().Stat("/vm/page_ins") > 200; }))
        << "it was not paged";
  }
};

TEST_F(RealPrograms, CPythonWithForkAndMultiprocessing) {
  TRUCE_NEEDS_PROGRAM("python3");
  ExpectNativeResult("40M", R"(python3 - <<'END'
import hashlib, multiprocessing, random
random.seed(1)
blobs = [random.randbytes(20000) for _ in range(2000)]
grown = bytearray()
for blob in blobs: grown += blob[:10000]
def digest(part): return hashlib.sha256(b''.join(blobs[part::8])).hexdigest()
with multiprocessing.get_context('fork').Pool(2) as pool: print(pool.map(digest, range(8)))
print(hashlib.sha256(grown).hexdigest())
END)");
}

TEST_F(RealPrograms, Node) {
  TRUCE_NEEDS_PROGRAM("node");
  ExpectNativeResult("48M", R"(node - <<'END'
const crypto = require('crypto'), rows = [];
for (let i = 0; i < 250000; i++) rows.push({i, text: 'row ' + i * 7919, list: [i, i / 3]});
const large = Buffer.alloc(40 << 20, 'abcdefg'), hash = crypto.createHash('sha256');
for (const row of rows) hash.update(JSON.stringify(row));
console.log(hash.update(large).digest('hex'), '' + require('child_process').execSync('echo child'));
END)");
}

TEST_F(RealPrograms, Jvm) {
  TRUCE_NEEDS_PROGRAM("java");
  ExpectNativeResult("96M", R"(cat >Sums.java <<'END'
public class Sums {
  public static void main(String[] arguments) {
    var random = new java.util.Random(1);
    var rows = new long[1500][];
    for (int i = 0; i < rows.length; i++) rows[i] = random.longs(6000).toArray();
    System.gc();
    System.out.println(java.util.Arrays.stream(rows).parallel().mapToLong(java.util.Arrays::hashCode).sum());
  }
}
END
java -Xmx256m Sums.java)");
}

TEST_F(RealPrograms, GxxUnderParallelMake) {
  TRUCE_NEEDS_PROGRAM("make");
  ExpectNativeResult("64M", R"(
    for name in a b; do
      echo "#include <map>
            #include <string>
            int $name(std::map<std::string, int>& m) { return m[\"$name\"]++; }" >$name.cc
    done
    make -s -j2 CXXFLAGS=-O1 a.o b.o
    sha256sum a.o b.o)");
}

TEST_F(RealPrograms, BashPipelines) {
  ExpectNativeResult("24M", R"(
    text=$(seq 1000000)
    for key in 1 2; do echo "$text" | rev | LC_ALL=C sort -S 4M -k1.$key | sha256sum; done)");
}

TEST_F(RealPrograms, RedisWithBgsave) {
  TRUCE_NEEDS_PROGRAM("redis-server");
  ExpectNativeResult("24M", R"(
    ask() { redis-cli -s socket "$@"; }
    start() {
      redis-server --port 0 --unixsocket socket --dir . --pidfile redis.pid --daemonize yes \
        --enable-debug-command yes >/dev/null
      until [[ $(ask ping 2>&1) == PONG ]]; do sleep 0.05; done
    }
    stop() { ask shutdown nosave; while [[ -e redis.pid ]]; do sleep 0.05; done; }
    start
    ask debug populate 4000 key 10000
    ask bgsave
    ask debug populate 500 later 10000
    until ask info persistence | grep -q bgsave_in_progress:0; do sleep 0.05; done
    ask debug digest
    stop
    start
    ask dbsize
    ask debug digest
    stop)");
}

TEST_F(RealPrograms, PostgresUnderPgbench) {
  TRUCE_NEEDS_ROOT();
  TRUCE_SKIP_UNLESS(std::filesystem::exists("/usr/lib/postgresql"), "needs PostgreSQL");
  // The server runs as nobody, who may not be able to read the agent where it was built.
  ExpectNativeResult("12M", R"(
    PATH=$(echo /usr/lib/postgresql/*/bin | tr ' ' :):$PATH
    export PGHOST=$PWD PGUSER=nobody PGDATABASE=postgres LC_ALL=C
    if [[ -v LD_PRELOAD ]]; then cp "$LD_PRELOAD" agent.so; LD_PRELOAD=$PWD/agent.so; fi
    chown nobody .
    as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    as_nobody initdb --no-sync -D data >/dev/null
    ln -s data/postmaster.pid server.pid
    as_nobody pg_ctl -s -w -D data -l log -o "-h '' -k $PWD -F -c work_mem=32MB" start
    pgbench -qi 2>/dev/null
    pgbench -c 4 -t 25 | grep 'actually processed'
    psql -Atc "select sum(abalance) = (select sum(delta) from pgbench_history),
                      md5(string_agg(aid || filler, '' order by -aid)) from pgbench_accounts"
    as_nobody pg_ctl -s -w -D data stop)");
}

TEST_F(RealPrograms, VimInTmuxWithCtrlZ) {
  TRUCE_NEEDS_PROGRAM("tmux");
  TRUCE_NEEDS_PROGRAM("vim");
  ExpectNativeResult("20M", R"(
    terminal() { tmux -f /dev/null -S socket "$@"; }
    await() { until terminal capture-pane -p | grep -q "$1"; do sleep 0.05; done; }
    seq -f '%040.0f' 400000 >text
    terminal new -d 'PS1=prompt bash --norc'
    terminal display -p '#{pid}' >tmux.pid
    await prompt
    terminal send 'vim -n -u NONE text' Enter
    await 0001
    terminal send C-z
    await Stopped
    terminal send 'fg; echo $((40 + 2))done' Enter
    await 0001
    terminal send ddGp ':wq' Enter
    await 42done
    terminal kill-server
    rm tmux.pid
    head -n1 text
    sha256sum text)");
}

TEST_F(RealPrograms, UnderStrace) {
  TRUCE_NEEDS_PROGRAM("strace");
  ExpectNativeResult("8M",
                     "strace -f -o trace " + BuiltProgram("truce-guest") +
                         R"( $([[ -v TRUCE_PAGER ]] && echo hold || echo hold-anywhere) <&-)");
}

TEST_F(RealPrograms, UnderGdbWhichCanReadTheHeapOfAStoppedProgram) {
  TRUCE_NEEDS_PROGRAM("gdb");
  ExpectNativeResult("64M", R"(
    cat >sum.c <<'END'
      #include <stdlib.h>
      #include <unistd.h>
      unsigned* heap;
      unsigned sum;
      void Look(void) {}
      int main(void) {
        heap = malloc(80 << 20);
        for (unsigned i = 0; i < 20 << 20; ++i) heap[i] = i * 2654435761u;
        usleep(500000);
        for (unsigned i = 0; i < 20 << 20; i += 512) sum += heap[i];
        Look();
      }
END
    gcc -g sum.c
    gdb -nx -batch -ex 'break Look' -ex run -ex 'print sum' -ex 'shell sleep 5' \
      -ex 'print heap[1000000]' -ex continue -ex 'print $_exitcode' a.out 2>&1 | grep '^\$')");
}

// TRUCE_TORTURE_SECONDS=1800 TRUCE_TORTURE_SEED=N for the long run.
TEST_F(RealPrograms, Torture) {
  const int seconds = NumberFromEnvironment("TRUCE_TORTURE_SECONDS", InCi() ? 60 : 10);
  const int seed = NumberFromEnvironment("TRUCE_TORTURE_SEED", 1);
  Mount({"--memory", "32M", "--penalty", "0"});
  const ProcessResult result =
      RunProcess(Squeezed({BuiltProgram("truce-torture"), std::to_string(seconds),
                           std::to_string(seed), mount().path()}),
                 std::chrono::seconds(seconds) + 2min);
  EXPECT_OK(result);
  EXPECT_GT(mount().Stat("/vm/page_ins"), 1000);
  fmt::print("{}{} page-ins\n", result.out, mount().Stat("/vm/page_ins"));
}

}  // namespace
}  // namespace truce::test
