"""The signals that tell sixfs to end, and what a command does at one."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def stopped_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    """A signal that is ignored stays so, as under `nohup`."""
    heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def cleaning_up_first() -> Iterator[None]:
    """A signal takes effect only once the block has removed its hidden files, which may hold plaintext."""
    caught, is_unwinding, pid, report = 0, False, os.getpid(), sys.unraisablehook

    def unwind(number: int, frame: object) -> None:
        """`timeout` sends two signals, and the second must not cut in. Nor must a new worker clean up."""
        nonlocal caught, is_unwinding
        if not is_unwinding and os.getpid() == pid:
            caught, is_unwinding = number, True
            raise KeyboardInterrupt

    def try_again(unraisable: "sys.UnraisableHookArgs") -> None:
        """Python drops what a finalizer raises."""
        nonlocal is_unwinding
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, os.kill, (pid, caught)).start()
            is_unwinding = False
        else:
            report(unraisable)

    sys.unraisablehook = try_again
    try:
        with stopped_by(unwind):
            yield
    finally:
        sys.unraisablehook = report
        if caught:
            signal.raise_signal(caught)
