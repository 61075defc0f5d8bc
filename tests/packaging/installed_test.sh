#!/usr/bin/env bash
# installed_test.sh BUILD CASE: installs a build to a prefix, and runs one case against that. It has
# mount and process namespaces of its own, so nothing outlives it, and it may cover /sbin.
set -euo pipefail
build=$1 case=$2
here=$(cd "$(dirname "$0")" && pwd)

skip() {
  echo "$1"
  if [[ ${CI:-} == true ]]; then exit 1; fi
  exit 77
}

needs() { command -v "$1" >/dev/null || skip "needs $1"; }

# has PATTERN: fails unless standard input matches.
has() {
  local text
  text=$(cat)
  grep -qE -- "$1" <<<"$text" || { echo "Expected \"$1\" in: $text" >&2 && return 1; }
}

# refuses PATTERN COMMAND...
refuses() {
  if "${@:2}" 2>complaint; then echo "Expected to fail: ${*:2}" >&2 && return 1; fi
  has "$1" <complaint
}

eventually() {
  for _ in {1..400}; do if "$@" 2>/dev/null; then return; else sleep 0.05; fi; done
  "$@"
}

status_has() { truce status --json "$1" | has "$2"; }

WorksFromAnyPrefixWithTheBuildGone() {
  mv "$prefix" moved
  PATH=$PWD/moved/bin:$PATH
  mount -t tmpfs none "$build"
  truce mount store mnt --memory 64M
  truce doctor mnt | has "agent +found in $PWD/moved/lib/truce"
  truce run --pager user --mount mnt -- sh -c 'cat /proc/$$/maps >mnt/maps; exec sleep 60' &
  eventually status_has mnt '"command": "sleep"'
  truce unmount mnt
  has "$PWD/moved/lib/truce/libtruce-agent.so" <store/maps
  truce bench ifs --dir . --job cp --memory 32M --input 4M --penalty 20m --sleep 50ms --touches 1 |
    has 20m
}

FstabLinesMountRemountAndUnmount() {
  mount -t tmpfs none /sbin
  ln -s "$prefix"/sbin/* /sbin
  mkdir second third 'other store'
  cat >fstab <<END
$PWD/store $PWD/mnt fuse.truce defaults,nofail,_netdev,x-systemd.automount,relatime,noexec,allow_other,memory=48M,penalty=90s,group=root 0 0
rocksdb:$PWD/volume $PWD/second fuse.truce join=$PWD/mnt,compression=lz4,noatime,lazytime,nosuid 0 0
$PWD/other\\040store $PWD/third fuse.truce noauto,ro,shared=true,memory=32M 0 0
END
  mount -T fstab -a
  mount -T fstab -a
  [[ $(findmnt -n -t fuse.truce | grep -c "$PWD") == 2 ]]
  findmnt -no OPTIONS mnt | has 'noexec.*allow_other'
  status_has second '"budget_bytes": 50331648'
  mount -T fstab "$PWD/third"
  refuses 'Read-only' touch third/file
  truce mount 'other store' "$(mktemp -d -p .)" --shared --memory 32M

  echo one >mnt/file
  mount -T fstab -o remount,ro,memory=40M "$PWD/mnt"
  refuses 'Read-only' touch mnt/file
  has one <store/file
  status_has mnt '"budget_bytes": 41943040'
  mount -T fstab -o remount,rw "$PWD/mnt"
  echo two >mnt/file
  refuses 'busy' umount mnt 3<mnt/file
  umount mnt
  has two <store/file
  umount second third

  refuses '"lots" is not a size' mount -t fuse.truce -o memory=lots store mnt
  mount --fake -t fuse.truce store mnt
  refuses 'not a Truce mount' truce status mnt
}

FstabServesAPartitionInPlaceWithSuidAndDev() {
  mount -t tmpfs none /sbin
  ln -s "$prefix"/sbin/* /sbin
  mkdir home usb
  mount -t tmpfs -o nosuid none usb
  cat >fstab <<END
none $PWD/home tmpfs defaults 0 0
$PWD/home $PWD/home fuse.truce defaults,memory=32M 0 0
$PWD/store $PWD/mnt fuse.truce suid,nodev,allow_other,memory=32M 0 0
$PWD/usb $PWD/usb fuse.truce memory=32M 0 0
END
  mount -T fstab -a
  mount -T fstab -a
  flags_of() { findmnt -no VFS-OPTIONS -t fuse.truce "$PWD/$1"; }
  [[ $(flags_of home) == rw,relatime && $(flags_of mnt) == rw,nodev,relatime ]]
  [[ $(flags_of usb) == rw,nosuid,relatime ]]
  chmod 755 .
  install -m 4755 /usr/bin/id home/id
  mknod home/zero c 1 5
  setpriv --reuid 65534 home/id -u | has '^0$'
  head -c 3 home/zero | wc -c | has '^3$'
  mount -T fstab -o remount,noexec "$PWD/mnt"
  [[ $(flags_of mnt) == rw,nodev,noexec,relatime ]]
  umount home mnt usb
  stat -f -c %T home/id | has tmpfs
}

MountFuseFindsItInPath() {
  mount.fuse3 "$PWD/store" "$PWD/mnt" -t fuse.truce -o rw,memory=32M,nofail
  status_has mnt '"budget_bytes": 33554432'
  truce unmount mnt
}

ProgramsBuildAgainstTheLibrary() {
  mv "$prefix" moved
  PATH=$PWD/moved/bin:$PATH
  mkdir app
  cp "$here"/../../examples/{table_scan.c,collector.cc} app
  local flags
  read -ra flags < <(PKG_CONFIG_PATH=moved/lib/pkgconfig pkg-config --cflags --libs truce)
  cc -D_DEFAULT_SOURCE app/table_scan.c "${flags[@]}" -o table-scan
  cat >app/CMakeLists.txt <<END
cmake_minimum_required(VERSION 3.25)
project(app CXX)
find_package(truce 0.1 REQUIRED)
add_executable(collector collector.cc)
target_link_libraries(collector PRIVATE truce::truce)
END
  cmake -S app -B app -G Ninja -DCMAKE_PREFIX_PATH="$PWD/moved" --log-level=WARNING
  cmake --build app
  truce mount store mnt --memory 128M
  head -c 1M /dev/urandom >table
  LD_LIBRARY_PATH=$PWD/moved/lib truce run --mount mnt -- ./table-scan table | has "^sum [0-9]"
  truce run --mount mnt -- app/collector | has "^sum [0-9]"
}

# Plays systemd's part: it listens for notices, and runs the unit's commands.
TheUnitVerifiesAndItsCommandsWork() {
  needs systemd-analyze
  needs python3
  local unit=$prefix/lib/systemd/system/truce.service config=$prefix/etc/truce/truce.toml
  local daemon stream
  MANPATH=$prefix/share/man systemd-analyze verify "$unit" 2>&1 | tee verdict
  [[ ! -s verdict ]]
  mkdir -p root/etc
  systemd-sysusers --root "$PWD/root" "$prefix/lib/sysusers.d/truce.conf"
  mount --bind root/etc/group /etc/group
  printf '[[mount]]\nstore = "%s"\nmountpoint = "%s"\n' "$PWD/store" "$PWD/mnt" >>"$config"
  cmake --install "$build" --prefix "$prefix" >/dev/null

  python3 -uc 'import socket
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind("notify")
while True: print(listener.recv(99).decode())' >notices &
  eventually test -S notify
  touch journal
  stream=$(stat -c %d:%i journal)
  NOTIFY_SOCKET=$PWD/notify JOURNAL_STREAM=$stream \
    sh -c "exec $(sed -n 's/^ExecStart=//p' "$unit")" 2>journal &
  daemon=$!
  eventually grep -q READY=1 notices
  echo text >mnt/file
  reload() { sed -n 's/^ExecReload=//p' "$unit" | MAINPID=$daemon sh -e; }
  sed -i 's/^# memory = .*/memory = "40M"/' "$config"
  reload
  eventually status_has mnt '"budget_bytes": 41943040'
  sed -i 's/^memory/memroy/' "$config"
  refuses 'truce.toml:3: unknown key' reload
  kill "$daemon"
  wait "$daemon"
  has text <store/file
  eventually grep -q STOPPING=1 notices
  has '^<6>.* is mounted on' <journal
}

ManualPagesAndCompletionKnowTheCommands() {
  needs zsh
  needs tmux
  has '^fB--memory SIZEfR' < <(sed 's/\\//g' "$prefix/share/man/man1/truce.1")
  has 'SS bench ifs' <"$prefix/share/man/man1/truce.1"
  truce mount store mnt --memory 32M
  local shell
  for shell in bash zsh; do
    case $shell in
      bash) start='bash --norc' setup=". '$prefix/share/bash-completion/completions/truce'" ;;
      zsh) start='zsh -f' setup="fpath+='$prefix/share/zsh/site-functions'; autoload compinit; compinit -uD" ;;
    esac
    tmux -S "$shell" -f /dev/null new-session -d -x 200 "HISTFILE= $start"
    tmux -S "$shell" send-keys "$setup" Enter
    # shellcheck disable=SC2317 # `eventually` calls it.
    shows() { tmux -S "$shell" capture-pane -p | has "$1"; }
    tmux -S "$shell" send-keys 'truce ben' Tab 'if' Tab '--tou' Tab
    eventually shows 'truce bench ifs --touches'
    tmux -S "$shell" send-keys C-u "truce unmo" Tab "$PWD/m" Tab
    eventually shows "truce unmount $PWD/mnt"
  done
}

if (($$ != 1)); then
  ((EUID == 0)) || skip "needs root"
  [[ -w /dev/fuse ]] || skip "needs /dev/fuse"
  scratch=$(mktemp -d "${TRUCE_TEST_DIR:-/var/tmp}/truce-XXXXXX")
  trap 'rm -rf "$scratch"' EXIT
  cd "$scratch"
  timeout -s KILL 100 unshare --mount --pid --fork --kill-child --mount-proc "$here/${0##*/}" "$@"
  exit
fi

# Copies of other people's mounts would keep their daemons alive.
umount --all --internal-only --lazy --no-canonicalize --types fuse.truce 2>/dev/null || true
set -E
trap 'echo "Failed at line $LINENO: $BASH_COMMAND" >&2' ERR
prefix="$PWD/a prefix"
cmake --install "$build" --prefix "$prefix" >/dev/null
PATH=$prefix/bin:$PATH
mkdir store mnt
"$case"
