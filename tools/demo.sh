#!/usr/bin/env bash
# Installs what is missing, builds build/bin/truce, and shows what the penalty does for an
# interactive program beside a sort. Arguments go to `truce bench ifs`.
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"

install_packages build
build -DTRUCE_TESTS=OFF

cat >&2 <<'END'

A program wakes every two seconds and touches its whole heap, while sort works on a Truce volume.
They share one memory budget. With no penalty, sort's files push the heap out to swap.

END
demo=(build/bin/truce bench ifs --store rocksdb --memory 192M --sleep 2s --touches 3 "$@")
if ((EUID != 0)); then echo "Paging another program's memory needs root." >&2; fi
as_root "${demo[@]}"
