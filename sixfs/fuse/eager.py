"""Changes how pyfuse3 reads requests, in two ways that its interface does not offer.

It reads one request after another without going through trio's scheduler for each, since that round costs
more than most requests do. pyfuse3 lets the module that it waits with be replaced, which is how its own
asyncio mode works.

And it never blocks in the read. The kernel withdraws the request of a client that is killed, even after poll
has announced it. A blocking read would then hold the GIL, and so every save, until some other request came.
"""

import os
import select
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import SimpleNamespace

import pyfuse3
import trio

from formats.cache import CORES

LONGEST_TURN = 0.02
SPINS = 100 if CORES > 1 else 0
WAIT_MS = 2

_EXPECTED = ("_session_loop", "_wait_fuse_readable")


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


def install(others_are_waiting: Callable[[], bool], between_requests: Callable[[], None]) -> bool:
    """Replace the way that pyfuse3 waits for a request. If it is not built as expected, return False instead.

    While `others_are_waiting` for a worker, trio runs as usual, so that their answers are not held up.
    `between_requests` is called before each wait, when the last reply is on its way.
    """
    internals = vars(pyfuse3)
    if not (internals.get("trio") is trio and all(callable(internals.get(name)) for name in _EXPECTED)):
        return False
    requests, turn_ends = select.poll(), 0.0

    def arrives_soon() -> bool:
        """Poll for a moment, since waking from sleep takes longer than a busy client's next request."""
        for _ in range(SPINS):
            if requests.poll(0):
                return True
        return bool(requests.poll(WAIT_MS))

    async def wait_readable(fd: int) -> None:
        nonlocal turn_ends
        between_requests()
        if time.monotonic() > turn_ends or others_are_waiting() or not arrives_soon():
            if not turn_ends:
                os.set_blocking(fd, False)
                requests.register(fd, select.POLLIN)
            await trio.lowlevel.wait_readable(fd)
            turn_ends = time.monotonic() + LONGEST_TURN

    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait_readable})
    internals["trio"] = SimpleNamespace(**vars(trio) | {"lowlevel": lowlevel, "Lock": UnfairLock})
    internals["_session_loop"] = _restarting(internals["_session_loop"])
    return True


def _restarting(session_loop: Callable[..., Awaitable[None]]) -> Callable[..., Awaitable[None]]:
    """pyfuse3's loop ends with an exception when a read finds nothing, and does not free its buffer."""

    async def loop(*arguments: object) -> None:
        while True:
            with suppress(BlockingIOError):
                return await session_loop(*arguments)

    return loop
