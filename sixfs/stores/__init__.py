"""Where entries come from: a disk, a server, the inside of a file, or an archive that is being changed."""
