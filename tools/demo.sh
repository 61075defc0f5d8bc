#!/usr/bin/env bash
# Installs what is missing, builds build/bin/truce, and shows an ordinary program beside a file job:
# on plain Linux, and on Truce with no flags. Arguments go to `truce bench protect`.
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"

install_packages build
build -DTRUCE_TESTS=OFF

cat >&2 <<'END'

A program has a heap of 320 MiB, in a cgroup of 512 MiB with swap. It pauses for two seconds, and
then touches its whole heap fifty times. Meanwhile a job reads a file of 341 MiB at random.
This runs on Truce with no flags, and then on plain Linux. It takes just under a minute.

END
demo=(build/bin/truce bench protect --job random --only "auto,linux" "$@")
# With cgroup v2, systemd has to hand over a cgroup in which the benchmark can make its own.
if [[ -f /sys/fs/cgroup/cgroup.controllers && -d /run/systemd/system ]]; then
  demo=(systemd-run --quiet --scope --property Delegate=yes "${demo[@]}")
fi
if ((EUID != 0)); then echo "The cgroup and the swap file need root. Both go at the end." >&2; fi
as_root "${demo[@]}"
