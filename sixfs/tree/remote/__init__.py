"""A file or a folder on a server, read-only."""
