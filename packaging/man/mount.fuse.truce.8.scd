mount.fuse.truce(8)

# NAME

mount.fuse.truce, umount.fuse.truce - mount and unmount Truce through mount(8)

# SYNOPSIS

*mount -t fuse.truce* [*-o* _options_] _store_ _mountpoint_

*umount* _mountpoint_

# DESCRIPTION

*mount*(8) and *umount*(8) run these helpers for filesystems of the type
fuse.truce. The mount is ready when *mount* returns, and everything is in the
store when *umount* does, unless it was given *-l*.

# OPTIONS

The standard options of *mount*(8), and *allow_other* of *mount.fuse3*(8),
without which only root can use root's mount, unless it is in place. *suid* and
*dev* are the default, as far as the store's own filesystem allows them.
Access times follow *relatime*, unless *noatime*, *strictatime* or *nodiratime*
is given.

Every option of *truce mount* that has a value may be given as _key_=_value_,
such as *memory=2G*, *group=truce*, *config=*_file_ or *join=*_mountpoint_.
Write *shared=true*, because *mount*(8) keeps a bare *shared* for itself.

*remount* changes *ro*, *noexec*, *nosuid*, *nodev*, *noatime* and *sync*, and
what *truce set* can change. A store that was first mounted *ro* stays so.

# EXAMPLE

A line of _/etc/fstab_ that serves a directory at its own path:

```
/srv  /srv  fuse.truce  defaults  0 0
```

Two lines that share one budget:

```
/data           /mnt/data    fuse.truce  memory=2G,allow_other  0 0
rocksdb:/volume /mnt/volume  fuse.truce  join=/mnt/data,x-systemd.requires=/mnt/data  0 0
```

# EXIT STATUS

0 on success, and 32 on failure.

# SEE ALSO

*truce*(1), *truce.toml*(5), *fstab*(5)
