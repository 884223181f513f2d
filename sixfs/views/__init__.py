"""What is inside a file, read-only: the table of formats, and a module for each."""
