#!/usr/bin/env bash
# Runs clang-format, shellcheck and clang-tidy on the files named, or on all, and checks that no
# folders include each other and no two types share a name. Any warning fails it.
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"

install_packages build test lint
cmake -S . -B build/lint -G Ninja --log-level=WARNING >/dev/null

files=("$@")
if ((${#files[@]} == 0)); then
  mapfile -t files < <(git ls-files --cached --others --exclude-standard)
fi

# for_files PATTERN XARGS_ARGUMENT...
for_files() {
  printf '%s\n' "${files[@]}" | { grep -E "$1" || true; } | xargs -r -d '\n' "${@:2}"
}

# The compiler's inputs that are, or include, one of the files.
units() {
  local unit
  sed -n 's/^ *"file": "\(.*\)",\?$/\1/p' build/lint/compile_commands.json | sort -u |
    while read -r unit; do
      if grep -qFf <(printf '%s\n' "${files[@]/#/$PWD/}") - "$unit" <<<"$unit"; then echo "$unit"; fi
    done
}

status=0
tools/check_includes.sh || status=1
tools/check_type_names.sh || status=1
for_files '\.(c|cc|h|hpp)$' clang-format --dry-run --Werror || status=1
for_files '\.sh$|^\.ci/run$' shellcheck --external-sources || status=1
# Without carets, clang does not count aloud the warnings that it hid in system headers.
units | xargs -r -d '\n' -n 1 -P "$(nproc)" \
  clang-tidy -p build/lint --quiet --extra-arg=-fno-caret-diagnostics || status=1
exit "$status"
