truce(1)

# NAME

truce - a filesystem whose cache shares one memory budget with programs

# SYNOPSIS

*truce* _command_ [_options_] [_arguments_]

*truce help* [_command_]

*truce --version*

# DESCRIPTION

Truce is a FUSE filesystem whose cache takes only the memory that the machine's
programs leave, so a large copy or backup does not push an interactive program
out. *truce mount /home* serves that directory at its own path.

Programs that *truce adopt* names, or that *truce run* starts, also lend their
idle memory to files. When either side needs more, the one that has gone unused
the longest gives way, and a _penalty_ favours programs.

A _SIZE_ is such as 384M or 2GiB; every unit is a power of 1024, and a budget
may be a share, such as 25%, or auto. A _TIME_ is such as 0, 90s, 1h30m or inf.

*truce-interactive* and *truce-premo* are programs that *truce bench* starts.

# COMMANDS

; COMMANDS

# SIGNALS

On SIGTERM and SIGINT the daemon writes everything back and unmounts. On SIGHUP
it reads its config file again, if it has one.

# EXIT STATUS

0 on success, 1 on failure and 2 for bad usage. *truce run* exits as its program
does, or with 125 if it fails itself, 126 if the program cannot be run and 127
if it is not found. *truce fsck* exits with 1 for a damaged volume, and with 2
if it could not check.

# SEE ALSO

*truce.toml*(5), *mount.fuse.truce*(8), and the manual in
_share/doc/truce/docs_ below the prefix of the installation.
