# Completion for truce. Commands and options come from its --help.

_truce_offer() { mapfile -t COMPREPLY < <(compgen -W "$1" -- "${COMP_WORDS[COMP_CWORD]}"); }

_truce() {
  local command=("${COMP_WORDS[0]/#\~/$HOME}") help names i
  local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  COMPREPLY=()
  for ((i = 1; ; ++i)); do
    help=$("${command[@]}" --help 2>/dev/null) || return
    names=$(sed -n '/^Subcommands:/,/^$/s/^  \([a-z-]\+\).*/\1/p' <<<"$help")
    if ((i >= COMP_CWORD)) || ! grep -qxFe "${COMP_WORDS[i]}" <<<"$names"; then break; fi
    command+=("${COMP_WORDS[i]}")
  done
  # What follows "--" is another program's command.
  for (( ; i < COMP_CWORD; ++i)); do
    [[ ${COMP_WORDS[i]} == -- ]] || continue
    if declare -F _command_offset >/dev/null; then _command_offset $((i + 1)); fi
    return
  done

  if [[ $word == -* ]]; then
    _truce_offer "$(sed -n 's/^  \(-.,\)\?\(-[a-z-]\+\).*/\2/p' <<<"$help")"
  elif [[ -n $names ]]; then
    _truce_offer "$names"
  elif [[ $previous == --log-level ]]; then
    _truce_offer "debug info warning error off"
  elif [[ $previous == --compression ]]; then
    _truce_offer "none lz4 zstd"
  elif [[ $previous == --pager ]]; then
    _truce_offer "auto kernel user"
  elif [[ $previous == --user ]]; then
    _truce_offer "$(compgen -u)"
  elif [[ $previous == --group ]]; then
    _truce_offer "$(compgen -g)"
  elif [[ $previous == @(--mount|--join|unmount|umount|report|status|top|sync|set) ]]; then
    local IFS=$'\n'
    compopt -o filenames 2>/dev/null
    _truce_offer "$(findmnt --list --noheadings --types fuse.truce --output TARGET)"
  fi
}

complete -o default -F _truce truce
