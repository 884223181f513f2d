"""Reads one request after another without going through trio's scheduler for each.

That round costs more than most requests do. pyfuse3 lets the module that it waits with be replaced,
which is how its own asyncio mode works.
"""

import select
import time
from collections.abc import Callable
from types import SimpleNamespace

import pyfuse3
import trio

from formats.cache import CORES

LONGEST_TURN = 0.02
SPINS = 100 if CORES > 1 else 0
WAIT_MS = 2


class UnfairLock:
    """Whoever has just released it may take it again at once. The next waiter runs if that one suspends."""

    def __init__(self) -> None:
        self._waiters = trio.lowlevel.ParkingLot()
        self._is_held = False
        self._is_waking = False

    async def __aenter__(self) -> None:
        while self._is_held:
            await self._waiters.park()
            self._is_waking = False
        self._is_held = True

    async def __aexit__(self, *exception: object) -> None:
        self._is_held = False
        if not self._is_waking and self._waiters:
            self._is_waking = True
            self._waiters.unpark()


def install(others_are_waiting: Callable[[], bool]) -> None:
    """Replace the way that pyfuse3 waits for a request.

    While `others_are_waiting` for a worker, trio runs as usual, so that their answers are not held up.
    """
    requests, turn_ends = select.poll(), 0.0

    def arrives_soon() -> bool:
        """Poll for a moment, since waking from sleep takes longer than a busy client's next request."""
        for _ in range(SPINS):
            if requests.poll(0):
                return True
        return bool(requests.poll(WAIT_MS))

    async def wait_readable(fd: int) -> None:
        nonlocal turn_ends
        if time.monotonic() > turn_ends or others_are_waiting() or not arrives_soon():
            requests.register(fd, select.POLLIN)
            await trio.lowlevel.wait_readable(fd)
            turn_ends = time.monotonic() + LONGEST_TURN

    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait_readable})
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | {"lowlevel": lowlevel, "Lock": UnfairLock})
