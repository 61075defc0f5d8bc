# Turns the --help of `command` into a subsection for scdoc.

function escaped(text) {
  gsub(/[*_\\]/, "\\\\&", text)
  return text
}

NR == 1 { printf "## %s\n\n%s.\n\n", command, escaped($0) }
/^Usage: / { printf "*%s*\n\n", escaped(substr($0, 8)) }
/^[A-Z][a-z]*:$/ { section = $0 }
!/^  / || section == "Subcommands:" || /--help/ { next }

section == "Example:" {
  printf "Example: %s\n\n", escaped(substr($0, 3))
  next
}

# An argument, and after a gap, or on the next line, what it means.
{
  count = split(substr($0, 3), parts, /  +/)
  sub(/ +REQUIRED$/, "", parts[1])
  sub(/ +$/, "", parts[1])
  if (parts[1] != "") printf "*%s*\n", escaped(parts[1])
  if (count > 1 && parts[count] != "") printf "\t%s.\n\n", escaped(parts[count])
}
