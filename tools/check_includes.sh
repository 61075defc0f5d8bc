#!/usr/bin/env bash
# check_includes.sh [TREE]: fails if folders include each other's headers, directly or through
# other folders, and shows one such #include for each step of the cycle.
set -euo pipefail
cd "${1:-$(dirname "$0")/..}"

# Prints "FOLDER INCLUDED_FOLDER FILE HEADER" for one include between each two folders.
edges() {
  grep -rE --include='*.c' --include='*.cc' --include='*.h' --exclude-dir='build*' \
    '^#include ".*/.*"' -- * | sort | awk -F ':#include "|"' '{
      from = $1; to = $2
      sub("/[^/]*$", "", from); sub("/[^/]*$", "", to)
      if (from != to && !seen[from, to]++) print from, to, $1, $2
    }'
}

graph=$(edges)
if complaint=$(cut -d ' ' -f 1,2 <<<"$graph" | LC_ALL=C tsort 2>&1 >/dev/null); then exit; fi
# tsort names the folders of each cycle, one a line, under a heading.
awk -v graph="$graph" '
  function report(    count, edge, lines, i) {
    count = split(graph, lines, "\n")
    for (i = 1; i <= count; ++i) {
      split(lines[i], edge, " ")
      if (edge[1] in cycle && edge[2] in cycle) print "  " edge[3] " includes " edge[4]
    }
    split("", cycle)
  }
  /contains a loop/ { report(); print "These folders include each other:"; next }
  { cycle[$2] }
  END { report() }' <<<"$complaint" >&2
exit 1
