"""The `sixfs` command. The commands are in `commands`, and what they share lies beside it."""
