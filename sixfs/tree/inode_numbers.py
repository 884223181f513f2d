"""Inode numbers that are worked out and not dealt out, so that they are the same in every mount."""

from hashlib import blake2b

LOWEST = 1 << 52
"""Numbers have 53 bits, which JavaScript keeps exactly. Those below are for entries that do not last."""


def derived(number: int, key: bytes) -> int:
    """Return the number of what `key` stands for below `number`, such as a name in a folder."""
    return in_range(int.from_bytes(blake2b(number.to_bytes(8) + key, digest_size=8).digest()))


def in_range(number: int) -> int:
    return LOWEST | number % LOWEST
