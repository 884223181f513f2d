"""The daemon as a process: going into the background, and setting itself up to serve."""

import ctypes
import gc
import os
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

PR_SET_PDEATHSIG = 1
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8

_libc = ctypes.CDLL(None)


def end_with_parent() -> None:
    _libc.prctl(PR_SET_PDEATHSIG, int(signal.SIGTERM), 0, 0, 0)


def prepare_to_serve() -> None:
    gc.set_threshold(10_000)  # most of what a listing allocates stays, and has no cycle
    os.umask(0)  # the kernel has already applied the caller's
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if hasattr(_libc, "mallopt"):  # reuse large buffers, as a fresh one costs a page fault every 4 KiB
        _libc.mallopt(M_MMAP_THRESHOLD, 4 << 20)
        _libc.mallopt(M_TRIM_THRESHOLD, 16 << 20)
        _libc.mallopt(M_ARENA_MAX, 2)


def in_background(serve: Callable[[Callable[[str], None]], int]) -> str | int:
    """Run `serve` in a child process, which keeps the terminal until it calls the function that it is given.

    The result is the text that it passes to that function, such as the mount's path, or its exit code if it
    ends first. No thread may have started yet.
    """
    sys.stdout.flush()
    inherited = [int(name) for name in os.listdir("/proc/self/fd")]
    inherited = [
        fd for fd in inherited if fd > 2 and os.path.exists(f"/proc/self/fd/{fd}") and os.get_inheritable(fd)
    ]
    gc.freeze()  # or the parent would end with a search of all its objects
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        os.close(reading)
        _be_the_child(serve, writing, inherited)
    os.close(writing)
    with open(reading, "rb") as pipe:
        if news := pipe.read():
            return os.fsdecode(news)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return code if code >= 0 else 128 - code


def _be_the_child(serve: Callable[[Callable[[str], None]], int], pipe: int, inherited: list[int]) -> NoReturn:
    def detach(news: str) -> None:
        os.setsid()
        os.chdir("/")
        nothing = os.open(os.devnull, os.O_RDWR)
        for fd in (0, 1, 2):
            os.dup2(nothing, fd)
        with suppress(BrokenPipeError):
            os.write(pipe, os.fsencode(news))
        for fd in (nothing, *inherited, pipe):  # or whoever reads the command's output would wait for ever
            os.close(fd)

    code = 1
    try:
        code = serve(detach)
    except BaseException:  # noqa: BLE001
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(code)
