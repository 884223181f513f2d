"""What is inside a file, read-only: the table of formats, a module for each, and nesting."""
