"""A folder on disk as the mount shows it: names, lookups, and the versions of its files."""
