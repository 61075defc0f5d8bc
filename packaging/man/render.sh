#!/usr/bin/env bash
# render.sh TRUCE SOURCE PAGE: makes a manual page. The line "; COMMANDS" stands for the --help of
# every command.
set -euo pipefail
truce=$1

describe_commands() {
  local name
  for name in $("$truce" "$@" --help | sed -n '/^Subcommands:/,/^$/s/^  \([a-z-]\+\).*/\1/p'); do
    "$truce" "$@" "$name" --help | awk -v command="${*:+$* }$name" -f "${0%/*}/help_to_scdoc.awk"
    describe_commands "$@" "$name"
  done
}

while IFS= read -r line; do
  if [[ $line == '; COMMANDS' ]]; then describe_commands; else printf '%s\n' "$line"; fi
done <"$2" | scdoc >"$3.new"
mv "$3.new" "$3"
