#!/usr/bin/env bash
# Starts a GlusterFS volume on loopback, mounts it twice, and runs the tests of --shared over the two
# mounts. Needs root and a finished build; arguments go to the test program.
#
# It all happens in namespaces of its own, with no network but loopback, so it leaves nothing behind
# and disturbs no other GlusterFS on the machine.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
  if ((EUID != 0)); then
    echo "$0: needs root" >&2
    exit 1
  fi
  packages=(glusterfs-server glusterfs-client iproute2)
  dpkg -s "${packages[@]}" >/dev/null 2>&1 ||
    apt-get install -y --no-install-recommends "${packages[@]}"
  work=$(mktemp -d "${TRUCE_TEST_DIR:-/var/tmp}/truce-gluster-XXXXXX")
  trap 'rm -rf "$work"' EXIT
  timeout --signal=KILL 600 unshare --mount --net --uts --pid --mount-proc --kill-child \
    "$0" --inside "$work" "$@"
  exit
fi

work=$2
shift 2
test_program=${TRUCE_BUILD_DIR:-$(dirname "$0")/../../build}/tests/shared_test
mkdir -p /var/lib/glusterd /var/log/glusterfs "$work"/{brick,first,second}
for directory in /var/lib/glusterd /var/log/glusterfs /run; do
  mount -t tmpfs gluster "$directory"
done

# GlusterFS refuses 127.0.0.1 as a brick's address.
address=192.0.2.1
ip link set lo up
ip address add $address/32 dev lo
hostname $address

glusterd
gluster --mode=script volume create shared "$address:$work/brick" force
# Its clients otherwise answer from caches of their own, for up to a second.
for cache in stat-prefetch quick-read open-behind; do
  gluster --mode=script volume set shared performance.$cache off
done
gluster --mode=script volume start shared
for client in first second; do
  glusterfs --volfile-server=$address --volfile-id=shared --entry-timeout=0 "$work/$client"
done

TRUCE_SHARED_FIRST=$work/first TRUCE_SHARED_SECOND=$work/second "$test_program" "$@"
