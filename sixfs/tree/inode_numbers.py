"""Inode numbers that are worked out and not dealt out, so that they are the same in every mount."""

from hashlib import blake2b

LOWEST = 1 << 52
"""Numbers have 53 bits, which JavaScript keeps exactly. Those below are for entries that do not last."""

_HASH = blake2b(digest_size=8)


def derived(number: int, key: bytes) -> int:
    """Return the number of what `key` stands for below `number`, such as a name in a folder."""
    hash = _HASH.copy()  # which is quicker than to set one up
    hash.update(number.to_bytes(8) + key)
    return in_range(int.from_bytes(hash.digest()))


def in_range(number: int) -> int:
    return LOWEST | number % LOWEST
