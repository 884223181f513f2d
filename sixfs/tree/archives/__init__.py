"""An archive that is mounted with --write: its nodes, and when their changes are committed."""
