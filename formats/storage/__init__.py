"""Changing files on a disk safely. Nothing here knows a format."""
