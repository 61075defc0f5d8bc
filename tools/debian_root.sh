#!/usr/bin/env bash
# debian_root.sh SUITE ROOT [COMMAND...]
#
# Makes a minimal Debian system of that suite, such as trixie, in the directory ROOT, unless one is
# there already. Then runs COMMAND inside it as root, with this source tree at /src. There,
# /src/build is ROOT/build, so the two systems' builds stay apart. For example:
#
#   tools/debian_root.sh trixie build/trixie packaging/deb.sh    # makes build/trixie/build/*.deb
set -euo pipefail
if (($# < 2)); then
  echo "Usage: $0 SUITE ROOT [COMMAND...]" >&2
  exit 2
fi
suite=$1 root=$(realpath -m "$2")
shift 2
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/setup.sh"
PATH=$PATH:/usr/sbin:/sbin

# The Debian mirror that this machine's apt uses.
mirror() {
  # shellcheck disable=SC2016 # apt expands it.
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

bootstrap() {
  install_packages bootstrap
  if [[ -z $(mirror) ]]; then as_root apt-get update -qq || true; fi
  local proxy=${http_proxy:-}
  eval "$(apt-config shell proxy Acquire::http::Proxy)"
  echo "Making a Debian $suite system in $root" >&2
  as_root env http_proxy="$proxy" debootstrap --variant=minbase "$suite" "$root" "$(mirror)" >/dev/null
  # A throwaway system starts no services, and needs no flush after each file.
  printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$root/usr/sbin/policy-rc.d"
  echo force-unsafe-io | as_root tee "$root/etc/dpkg/dpkg.cfg.d/unsafe-io" >/dev/null
  apt-config dump Acquire::http Acquire::https | as_root tee "$root/etc/apt/apt.conf.d/50host" >/dev/null
  as_root cp /etc/hosts "$root/etc/hosts"
  as_root mkdir -p "$root/src" "$root/build"
}

if [[ ! -d $root/build ]]; then bootstrap; fi
if (($# == 0)); then exit; fi

mkdir -p build
# The mounts are in a namespace of their own, so they end with the command. The old root is
# detached, or its copies of this machine's mounts would keep those filesystems busy.
# shellcheck disable=SC2016 # The inner shell expands them.
as_root unshare --mount bash -euc '
  root=$1
  shift
  mount --bind "$root" "$root"
  mount --bind . "$root/src"
  mount --bind "$root/build" "$root/src/build"
  for system in proc sys dev; do mount --rbind "/$system" "$root/$system"; done
  cd "$root"
  pivot_root . .
  export PATH=/usr/local/bin:/usr/sbin:/usr/bin
  hash -r
  umount --lazy .
  exec env --chdir=/src LC_ALL=C.UTF-8 HOME=/root "$@"' - "$root" "$@"
