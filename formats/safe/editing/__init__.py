"""Changing a file on disk, all or nothing: drafts, the journal, and other writers."""
