#!/usr/bin/env bash
# check_type_names.sh [TREE]: fails if two headers define a type of the same name in the same
# namespace. The linker would silently give both types the inline functions of one.
set -euo pipefail
cd "${1:-$(dirname "$0")/..}"

# shellcheck disable=SC2016 # awk expands them.
find . -path './build*' -prune -o -name '*.h' -print0 | sort -z | xargs -0 awk '
  FNR == 1 { depth = 0 }
  /^namespace .*\{$/ { ++depth; scope[depth] = scope[depth - 1] $2 "::" }
  /^\}  \/\/ namespace/ { --depth }
  /^(struct|class|enum class) [A-Za-z0-9]+( final)?( : .*)? \{/ {
    name = scope[depth] ($1 == "enum" ? $3 : $2)
    if (name in header) {
      print name " is defined in both " header[name] " and " FILENAME >"/dev/stderr"
      failed = 1
    }
    header[name] = FILENAME
  }
  END { exit failed }'
