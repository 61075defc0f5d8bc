#!/usr/bin/env bash
# source_test.sh CASE: runs one test of the build files and of the scripts that check the source.
set -euo pipefail
top=$(cd "$(dirname "$0")/../.." && pwd)

AMissingLibraryIsNamed() {
  if PKG_CONFIG_LIBDIR=$PWD PKG_CONFIG_PATH='' cmake -S "$top" -B build -G Ninja \
    -DCMAKE_DISABLE_FIND_PACKAGE_spdlog=ON >/dev/null 2>complaint; then return 1; fi
  grep 'rocksdb (on Debian: librocksdb-dev)' complaint
  grep 'spdlog (on Debian: libspdlog-dev)' complaint
}

FoldersThatIncludeEachOtherAreFound() {
  mkdir -p a/inner b
  echo '#include "a/inner/y.h"' >a/x.h
  echo '#include "b/z.h"' >a/inner/y.h
  echo '#include "b/other.h"' >b/z.h
  "$top/tools/check_includes.sh" .
  echo '#include "a/x.h"' >b/z.cc
  if "$top/tools/check_includes.sh" . 2>complaint; then return 1; fi
  grep 'b/z.cc includes a/x.h' complaint
}

TwoTypesOfOneNameAreFound() {
  printf 'namespace a {\nstruct Twin {\n};\n}  // namespace a\n' >first.h
  sed 's/namespace a/namespace a::b/' first.h >second.h
  "$top/tools/check_type_names.sh" .
  cp first.h third.h
  if "$top/tools/check_type_names.sh" . 2>complaint; then return 1; fi
  grep 'a::Twin is defined in both' complaint
}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"$1"
