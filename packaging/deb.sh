#!/usr/bin/env bash
# Installs what is missing, builds Truce in build/, and makes build/truce_VERSION_ARCH.deb.
# DEBFULLNAME and DEBEMAIL name the maintainer.
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/../tools/setup.sh"

install_packages build package
if [[ ! -f build/CMakeCache.txt ]]; then
  cmake -S . -B build -G Ninja --log-level=WARNING -DTRUCE_TESTS=OFF
fi
cmake --build build --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" --target installable

version=$(build/bin/truce --version | cut -d ' ' -f 2)
maintainer="${DEBFULLNAME:-Truce maintainers} <${DEBEMAIL:-maintainers@truce.invalid}>"
umask 022
rm -rf build/deb
mkdir build/deb
cp -r packaging/debian build/deb
cd build/deb
sed -i "s|@MAINTAINER@|$maintainer|; s|@VERSION@|$version|; s|@DATE@|$(date -R)|" \
  debian/control debian/changelog
DEB_BUILD_OPTIONS=noautodbgsym DH_QUIET=1 dpkg-buildpackage --build=binary --no-sign --no-pre-clean
