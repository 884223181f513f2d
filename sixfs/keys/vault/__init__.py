"""Vaults: folders whose readers are declared once, in a key file. See docs/vaults.md."""
