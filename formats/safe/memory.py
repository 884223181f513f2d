"""Keeps long-lived secrets out of swap, as far as CPython allows."""

import ctypes
import sys

_mlock = ctypes.CDLL(None).mlock
_mlock.argtypes = (ctypes.c_void_p, ctypes.c_size_t)


def pinned(secret: bytes) -> bytes:
    """Lock the page that holds `secret`, while RLIMIT_MEMLOCK lasts. CPython never moves an object."""
    _mlock(id(secret), sys.getsizeof(secret))
    return secret
