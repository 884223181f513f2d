"""Changes an archive by appending to it, in commits that are all or nothing."""
