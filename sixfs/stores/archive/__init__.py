"""An archive that is mounted with --write."""
