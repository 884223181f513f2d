"""When a file that is being changed is saved, whether it is a SAFE file or a member of an archive."""
