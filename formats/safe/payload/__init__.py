"""The encrypted content of a file: its blocks, where they lie, and how they are read."""
