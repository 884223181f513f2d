"""The one filesystem. It remembers what the stores have said, and knows nothing of FUSE or of a format."""
