truce.toml(5)

# NAME

truce.toml - the settings and mounts of a Truce daemon

# SYNOPSIS

*truce mount --config* _FILE_

_/etc/truce/truce.toml_, for *truce.service*

# DESCRIPTION

The file is TOML, in UTF-8. Each key is an option of *truce mount* without its
dashes in front, and takes the same values: see *truce*(1). An option on the
command line wins over the file. Relative paths start at the file's directory.

The keys at the top are for the daemon: *memory*, *penalty*, *fixed-cache*,
*file-policy*, *swap-dir*, *group*, *metrics*, *log-file* and *log-level*.

Each *[[mount]]* table needs a *store*. Without a *mountpoint*, a directory is
served at its own path. A table may also have
*shared*, *compression*, and *options*, which is a list as after *-o*. All
mounts share one budget.

Each *[[adopt]]* table names programs that lend their idle memory, as *truce
adopt* does. It has one of *all = true*, *user*, *unit*, *cgroup* or *command*,
and may have a *penalty* of its own.

# RELOADING

On SIGHUP the daemon reads the file again. If anything in it is wrong, it logs
the file, the line and the cause, and changes nothing. Otherwise the new
settings replace those of *truce set*, mounts that are not running start, and
mounts that have left the file end unless they are in use. A new *group*,
*log-file* or *file-policy*, and changes to a running mount, wait for the next
start.

*truce mount --check --config* _FILE_ checks a file beforehand.

# EXAMPLE

```
penalty = "20m"
group = "truce"

[[mount]]
store = "/home"

[[mount]]
store = "rocksdb:/var/lib/volume"
mountpoint = "/mnt/volume"
compression = "lz4"

[[adopt]]
all = true

[[adopt]]
command = "emacs"
penalty = "inf"
```

# SEE ALSO

*truce*(1), *mount.fuse.truce*(8)
