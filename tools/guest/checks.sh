#!/usr/bin/env bash
# Runs as root inside the guest that run.sh boots, and nowhere else: it takes over /home, and changes
# settings of the whole machine. PARTS names some of readme,service,quota,compare,bench; the default is all.
set -euo pipefail
shopt -s inherit_errexit
if [[ $(systemd-detect-virt || true) != qemu || ! -e /boot/guest.img ]]; then
  echo "This is for the guest alone; run tools/guest/run.sh." >&2
  exit 2
fi
trap 'echo "Failed at line $LINENO: $BASH_COMMAND"; journalctl --no-pager -n 20 -u truce' ERR
export LC_ALL=C

meminfo_mib() { awk -v name="$1:" '$1 == name { print int($2 / 1024) }' /proc/meminfo; }
vmstat() { awk -v name="$1" '$1 == name { print $2 }' /proc/vmstat; }
status() { truce status /home --json | jq "$@"; }

# All sizes are in MiB. The heap and the file do not fit in memory together.
memory=$(meminfo_mib MemAvailable)
heap=$((memory * 5 / 8))
file=$((memory * 2 / 3))
cap=$((memory - heap - memory / 32))
input=/home/input.txt

# check DESCRIPTION COMMAND...
check() {
  if "${@:2}" >/dev/null; then
    echo "ok      $1"
  else
    echo "FAILED  $1"
    failures=$((failures + 1))
  fi
}
failures=0

# The program is a service with a large heap, which it checks at each touch and at its end.

start_program() {
  coproc program {
    systemd-run --quiet --pipe --collect --slice=-.slice --unit=editor "$@" truce-interactive "${heap}M"
  }
  exec {from_program}<&"${program[0]}" {to_program}>&"${program[1]}"
  read -ru "$from_program"
  program_pid=$(systemctl show --value --property MainPID editor)
}

ask_program() {
  echo "$1" >&"$to_program"
  read -ru "$from_program"
}

stop_program() {
  ask_program verify
  systemctl stop editor
  exec {from_program}<&- {to_program}>&-
  wait
}

program_faults() { awk '{ print $12 }' "/proc/$program_pid/stat"; }
program_swap_mib() { awk '$1 == "VmSwap:" { print int($2 / 1024) }' "/proc/$program_pid/status"; }

# run_job NAME [OPTION...]: one run, as a service with those options of systemd-run.
run_job() {
  local command
  case $1 in
    grep) command="test \$(grep -c = $input) -le 1" ;;
    cp) command="cp $input /home/copy && sync /home/copy && rm /home/copy" ;;
    random)
      command="perl -e 'open F, q($input) or die; \$places = (-s F) >> 16;
        for (1..\$places) { sysseek F, int(rand \$places) << 16, 0; sysread F, \$_, 65536 or die }'"
      ;;
  esac
  systemd-run --quiet --wait --pipe --collect --expand-environment=no --slice=-.slice "${@:2}" \
    sh -c "$command" </dev/null
}

start_truce() {
  printf '[[mount]]\nstore = "/home"\n' >/etc/truce/truce.toml
  systemctl start truce
}

part_readme() {
  echo "The README's commands"
  check "truce mount /home" truce mount /home
  check "truce adopt --all" truce adopt --all
  check "the files are unchanged" md5sum --check /root/input.md5
  check "truce status" truce status
  check "truce report" truce report
  check "truce unmount /home" truce unmount /home
}

part_service() {
  echo "The service, with /home in place and no other setting"
  start_program
  start_truce
  check "/home is a Truce mount" test "$(findmnt -no FSTYPE /home)" = fuse.truce
  check "its files are unchanged" md5sum --check /root/input.md5
  local cache
  cache=$(status '.file.resident_bytes / 1048576 | floor')
  check "the cache has $cache MiB, within what the program leaves of $memory" \
    test "$cache" -gt 0 -a "$cache" -le $((memory - heap))

  truce adopt --unit editor.service --penalty 3s >/dev/null
  check "adopt --unit takes the program alone" status -e "[.processes[].pid] == [$program_pid]"
  local runs=0
  while ((runs < 10 && $(program_swap_mib) < heap / 2)); do
    run_job random
    runs=$((runs + 1))
  done
  check "after $runs runs of random reads it has lent $(program_swap_mib) of $heap MiB" \
    test "$(program_swap_mib)" -ge $((heap / 2))
  check "it wakes with every byte right" ask_program verify
  truce release --unit editor.service >/dev/null
  check "release leaves no process" status -e '.processes == []'

  truce adopt --all >/dev/null
  check "adopt --all takes the program" status -e "any(.processes[]; .pid == $program_pid)"
  # shellcheck disable=SC2016 # jq expands it.
  check "it leaves the daemon alone" status -e '.pid as $daemon | all(.processes[]; .pid != $daemon)'
  echo saved >/home/note
  systemctl stop truce
  check "stopping the service uncovers /home" test -z "$(findmnt -n /home)"
  check "with what was written to it" grep -x saved /home/note
  stop_program
}

# Few kernels other than a distribution's have quotas, so the test suite cannot check them.
part_quota() {
  echo "A user with a quota of 8 MiB writes 20 MiB"
  truncate -s 128M /root/quota.img
  mkfs.ext4 -q -O quota /root/quota.img
  mount -o loop,usrquota /root/quota.img /mnt
  setquota nobody 0 8M 0 0 /mnt
  install -d -o nobody /mnt/user
  truce mount /mnt --memory 32M >/dev/null
  local answer size
  answer=$(runuser -u nobody -- dd if="$input" of=/mnt/user/file bs=64K count=320 2>&1 || true)
  size=$(stat -c %s /mnt/user/file)
  check "the write fails" grep 'Disk quota exceeded' <<<"$answer"
  check "after $((size / 1024)) KiB" test "$size" -gt $((7 << 20)) -a "$size" -le $((8 << 20))
  check "unmounting reports no loss" truce unmount /mnt
  check "the store has every byte that was accepted" cmp --bytes="$size" "$input" /mnt/user/file
  umount /mnt
}

# compare_row TITLE [OPTION...]: each job, with those options, runs three times beside the program,
# which touches its heap after each run. So the result does not depend on the emulator's speed.
compare_row() {
  local job faults traffic
  printf '%-26s' "$1"
  for job in grep random cp; do
    faults=$(program_faults)
    traffic=$(($(vmstat pgpgin) + $(vmstat pgpgout)))
    for _ in 1 2 3; do
      run_job "$job" "${@:2}"
      ask_program touch
    done
    printf '%9d %6d' $(($(program_faults) - faults)) \
      $((($(vmstat pgpgin) + $(vmstat pgpgout) - traffic) / 1024))
  done
  echo
  stop_program
  sync
  echo 1 >/proc/sys/vm/drop_caches
}

part_compare() {
  echo "A heap of $heap MiB beside three runs of each job on $file MiB, on the whole machine"
  echo "The program's major faults, and MiB of disk traffic with swap"
  printf '%-26s%16s%16s%16s\n' Contender grep random cp

  start_program
  start_truce
  compare_row "Truce, no flags"
  start_program
  truce adopt --all >/dev/null
  compare_row "Truce, adopt --all"
  systemctl stop truce

  start_program
  compare_row "Linux default"
  start_program
  compare_row "Linux, memory.high on job" --property "MemoryHigh=${cap}M"
  start_program --property "MemoryLow=$((memory - cap))M"
  compare_row "Linux, memory.low"
  local swappiness
  swappiness=$(</proc/sys/vm/swappiness)
  echo 1 >/proc/sys/vm/swappiness
  start_program
  compare_row "Linux, swappiness 1"
  echo "$swappiness" >/proc/sys/vm/swappiness
}

bench() {
  echo "truce bench $* (its times mean nothing here)"
  systemd-run --quiet --scope --property Delegate=yes truce bench "$@" 2> >(grep -v '^\[')
}

part_bench() {
  bench protect --memory 192M --heap 112M --job random --bursts 2 --actions 5 --pause 4s \
    --only auto,linux,capped,high,low
}

echo "$(source /etc/os-release && echo "$PRETTY_NAME"), Linux $(uname -r)," \
  "$(stat -fc %T /sys/fs/cgroup), MGLRU $(</sys/kernel/mm/lru_gen/enabled)," \
  "huge pages $(grep -o '\[.*]' /sys/kernel/mm/transparent_hugepage/enabled)"
echo "$(meminfo_mib MemTotal) MiB of memory, of which $memory are available;" \
  "$(meminfo_mib SwapTotal) MiB of swap"
head -c 768K /dev/urandom | base64 >/root/piece.txt
for ((i = 0; i < file; i++)); do echo /root/piece.txt; done | xargs cat >"$input"
md5sum "$input" >/root/input.md5

IFS=, read -ra parts <<<"${PARTS:-readme,service,quota,compare,bench}"
for part in "${parts[@]}"; do
  echo
  "part_$part"
done
echo
if ((failures > 0)); then
  echo "$failures checks failed."
  exit 1
fi
echo "All checks passed."
