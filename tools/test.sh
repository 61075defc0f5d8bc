#!/usr/bin/env bash
# Installs what is missing, builds everything and runs the tests. Arguments go to ctest, such as
# `-L core` for one suite. Without root, the tests that need it are skipped.
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"

install_packages build test
options=(-DTRUCE_TESTS=ON)
if [[ ${CI:-} == true ]]; then options+=(-DTRUCE_WERROR=ON); fi
build "${options[@]}"
ctest --test-dir build --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
