#!/usr/bin/env bash
# run.sh [PART...]
#
# Boots Debian 13, with its own kernel and systemd, in a small QEMU guest with swap and no network.
# There it runs the parts of checks.sh (all, if none is named) against Truce's package, and prints
# their results. The guest is emulated, so they count faults and disk traffic, and time nothing.
#
#   GUEST_ROOT    The Debian system, which is made if it is missing (default build/trixie)
#   GUEST_DEB     A package for Debian 13 to test, in place of one built from this tree
#   GUEST_MEMORY  The guest's memory (default 512M)
#   GUEST_QEMU    More options for QEMU
set -euo pipefail
# shellcheck source=tools/setup.sh
source "$(dirname "$0")/../setup.sh"
root=$(realpath -m "${GUEST_ROOT:-build/trixie}")
PATH=$PATH:/usr/sbin:/sbin

in_root() { tools/debian_root.sh trixie "$root" "$@"; }

install_system() {
  local deb=${GUEST_DEB:-}
  if [[ -z $deb ]]; then
    in_root packaging/deb.sh
    deb=$(find "$root/build" -maxdepth 1 -name 'truce_*.deb' | sort | tail -n 1)
  fi
  in_root
  as_root cp "$deb" "$root/var/tmp/truce.deb"
  in_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
    dbus e2fsprogs gcc jq libc6-dev linux-image-amd64 quota systemd-sysv tiny-initramfs udev \
    /var/tmp/truce.deb
  # apt leaves a package alone if its version is the same.
  in_root dpkg --install /var/tmp/truce.deb
  # The guest's disks and filesystem are modules in Debian's kernel.
  # shellcheck disable=SC2016 # The inner shell expands it.
  in_root sh -c 'mktirfs -o /boot/guest.img -m no -M no --include-modules=virtio_blk,ext4 \
    "$(basename "$(readlink /vmlinuz)" | cut -d - -f 2-)"'
  as_root install tools/guest/checks.sh "$root/usr/local/sbin/truce-checks"
  as_root install -m 644 tools/guest/truce-checks.service "$root/etc/systemd/system"
  in_root systemctl enable truce-checks.service
  printf '%s\n' '/dev/vda / ext4 defaults,noinit_itable 0 0' '/dev/vdb none swap x-systemd.device-timeout=0 0 0' |
    as_root tee "$root/etc/fstab"
}

boot() {
  local parts=$1 options
  read -ra options <<<"${GUEST_QEMU:-}"
  timeout --foreground 2h qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m "${GUEST_MEMORY:-512M}" \
    -nodefaults -nic none -display none -no-reboot \
    -kernel "$root/vmlinuz" -initrd "$root/boot/guest.img" \
    -append "root=/dev/vda rw console=ttyS0 panic=-1 module_blacklist=drm systemd.setenv=PARTS=$parts" \
    -drive "file=$work/root,format=raw,if=virtio,cache=unsafe" \
    -drive "file=$work/swap,format=raw,if=virtio,cache=unsafe" \
    -serial "file:build/guest-console.log" -serial stdio "${options[@]}" </dev/null
}

install_packages guest
mkdir -p build
install_system >&2

work=$(mktemp -d "$root.guest-XXXXXX")
trap 'rm -rf "$work"' EXIT
truncate -s 8G "$work/root"
as_root mkfs.ext4 -q -d "$root" "$work/root"
install -m 600 /dev/null "$work/swap"
truncate -s 1G "$work/swap"
mkswap --quiet "$work/swap"

echo "Booting. The guest's console goes to build/guest-console.log." >&2
boot "$(IFS=,; echo "$*")" | sed -u 's/\r$//' | tee "$work/output"
[[ $(tail -n 1 "$work/output") == "All checks passed." ]]
