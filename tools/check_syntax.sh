#!/usr/bin/env bash
# Installs what is missing, and checks that all but the tests compile without a warning. It generates
# no code, so it takes a fraction of the time of a build. CI runs it on Debian 13:
#
#   tools/debian_root.sh trixie build/trixie tools/check_syntax.sh
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"

install_packages build
cmake -S . -B build/syntax -G Ninja --log-level=WARNING -DTRUCE_TESTS=OFF -DTRUCE_WERROR=ON >/dev/null
cd build/syntax
ninja -t commands | grep -e ' -c ' | sed 's/$/ -fsyntax-only/' |
  xargs -d '\n' -n 1 -P "$(nproc)" sh -c
