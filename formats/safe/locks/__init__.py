"""Who can open a file: its header, its LOCKs and their steps, and the keys that open them."""
