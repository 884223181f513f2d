"""Folders that show only what they can vouch for: vaults, and any folder under `--require-sender`."""
