# shellcheck shell=bash
# What the other scripts share. Sourcing it changes to the top of the source tree.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    echo "There is no sudo here. As root, run: $*" >&2
    return 1
  fi
}

# install_packages PURPOSE...: installs what is missing of tools/packages.txt.
install_packages() {
  local package purpose wanted=() missing=()
  while read -r package purpose; do
    if [[ $package == [a-z]* && " $* " == *" $purpose "* ]]; then wanted+=("$package"); fi
  done <tools/packages.txt
  if ! command -v apt-get >/dev/null; then
    echo "This is not Debian. Going on, as if it had the likes of: ${wanted[*]}" >&2
    return
  fi
  for package in "${wanted[@]}"; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed* ]]; then
      missing+=("$package")
    fi
  done
  if ((${#missing[@]} == 0)); then return; fi
  echo "Installing ${missing[*]}" >&2
  # One source that cannot be reached fails the update, though the others may be enough.
  as_root apt-get update -qq || true
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends -o DPkg::Lock::Timeout=120 "${missing[@]}" \
    >/dev/null
}

# build CMAKE_OPTION...: builds everything in build/.
build() {
  local generator=(-G Ninja)
  if [[ -f build/CMakeCache.txt ]]; then generator=(); fi
  cmake -S . -B build "${generator[@]}" --log-level=WARNING "$@"
  cmake --build build --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}"
}
