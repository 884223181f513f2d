"""Keeps the keys in this process's memory from other processes and from the disk."""

import ctypes
import resource

PR_SET_DUMPABLE = 4
MCL_CURRENT_AND_FUTURE_ON_FAULT = 1 | 2 | 4

_libc = ctypes.CDLL(None)


def guard_secrets() -> None:
    """Forbid core dumps and the same user's debuggers, and keep out of swap if the limits allow it."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _libc.prctl(PR_SET_DUMPABLE, 0, 0, 0, 0)
    # Under a finite limit, locking would make allocations fail later. With a limit of 0 it succeeds only
    # for a process to which no limit applies.
    _, most = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (most if most == resource.RLIM_INFINITY else 0, most))
    _libc.mlockall(MCL_CURRENT_AND_FUTURE_ON_FAULT)
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (most, most))
