"""The only code that speaks FUSE: inodes, handles, errno and the daemon's life."""
