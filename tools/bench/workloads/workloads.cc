#include "tools/bench/workloads/workloads.h"

namespace truce {
namespace {

constexpr const char* kPython = R"(
import hashlib, json, random
random.seed(1)
digest = hashlib.sha256()
for _ in range(3):
    rows = [{"id": i, "name": f"user{random.getrandbits(32)}", "tags": [i % 7, i % 11]}
            for i in range(150_000)]
    rows = json.loads(json.dumps(rows))
    rows.sort(key=lambda row: row["name"])
    digest.update(repr(rows[::100]).encode())
print(digest.hexdigest())
)";

constexpr const char* kNode = R"(
const digest = require("crypto").createHash("sha256");
let state = 1;
const random = () => (state = (state * 48271) % 2147483647);
for (let round = 0; round < 3; round++) {
  let rows = Array.from({length: 200000}, (_, id) => ({id, name: "user" + random(), tags: [id % 7]}));
  rows = JSON.parse(JSON.stringify(rows));
  rows.sort((a, b) => (a.name < b.name ? -1 : a.name > b.name ? 1 : 0));
  digest.update(JSON.stringify(rows.filter((_, i) => i % 100 == 0)));
}
console.log(digest.digest("hex"));
)";

constexpr const char* kCompile = R"(g++ -std=c++17 -O1 -S -o - -x c++ - <<'END' | cksum
#include <map>
#include <regex>
#include <string>
std::map<std::string, int> CountWords(const std::string& text, const std::regex& word) {
  std::map<std::string, int> counts;
  for (std::sregex_iterator i(text.begin(), text.end(), word), end; i != end; ++i) ++counts[i->str()];
  return counts;
}
END
)";

constexpr const char* kShortCommands = "for ((i = 0; i < 1000; i++)); do /bin/true; done; echo $i";

}  // namespace

std::vector<Workload> Workloads() {
  return {
      {"python", "python3", {"python3", "-c", kPython}},
      {"node", "node", {"node", "-e", kNode}},
      {"g++", "g++", {"bash", "--norc", "-o", "pipefail", "-c", kCompile}},
      {"commands", "bash", {"bash", "--norc", "-ec", kShortCommands}},
  };
}

}  // namespace truce
