"""Does a question's work on a `dask.distributed` cluster, which itself repeats what a lost worker had."""

import asyncio
import errno
import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any, TypeVar, cast

import distributed
from distributed.versions import VersionMismatchWarning

from formats.errors import FormatError, InvalidInput
from formats.ntcf.many.runs import done, runs_of
from formats.ntcf.query.selection import Combine, Selection, Work
from formats.source import Closing

T = TypeVar("T")

CONNECTING = 10
WITHOUT_WORKERS = 30
"""A question is given up once the cluster has had no worker for this many seconds."""
AHEAD = 3
"""The runs that are under way or waiting to be fetched, for each thread of the cluster."""


class Cluster(Closing):
    def __init__(self, address: str) -> None:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it would print what is raised anyway
        try:
            with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
                self._client: Any = distributed.Client(address, timeout=CONNECTING, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InvalidInput(f"not the address of a scheduler, such as tcp://HOST:8786: {error}") from None
        except (OSError, RuntimeError):
            raise OSError(errno.EIO, f"no Dask scheduler answered there within {CONNECTING} s") from None
        self._resources.callback(self._client.close)

    def each(self, selection: Selection, work: Work[T], combine: Combine[T]) -> Iterator[T]:
        running: deque[Any] = deque()
        try:
            window = AHEAD * self._threads()
            for run in runs_of(selection, window):
                running.append(self._client.submit(done, pickle.dumps((run, work, combine)), pure=False))
                if len(running) >= window:
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())
        except (FormatError, _Passed) as error:
            raise (error.args[0] if isinstance(error, _Passed) else error) from None
        except distributed.KilledWorker:
            raise OSError(errno.EIO, "a part of the question ended every worker that tried it") from None
        except Exception as error:  # noqa: BLE001
            raise OSError(errno.EIO, f"the cluster failed: {self._reason(error)}") from None

    def _threads(self) -> int:
        deadline = time.monotonic() + WITHOUT_WORKERS
        while not (threads := sum(self._client.nthreads().values())):
            if time.monotonic() > deadline:
                raise _Passed(OSError(errno.EIO, f"the cluster has had no worker for {WITHOUT_WORKERS} s"))
            time.sleep(0.2)
        return cast(int, threads)

    def _result(self, future: Any) -> Any:
        """A time limit on `Future.result` would cancel the transfer, so that goes on while we keep watch."""
        fetching = self._client.gather(future, asynchronous=True)
        fetched = asyncio.run_coroutine_threadsafe(fetching, self._client.loop.asyncio_loop)
        while not wait([fetched], timeout=1).done:
            self._threads()
        result = fetched.result()
        if isinstance(result, OSError):
            raise _Passed(result)
        if isinstance(result, FormatError):
            raise result
        return result

    def _reason(self, error: Exception) -> str:
        if self._client.status != "running" or isinstance(error, OSError):
            return "the scheduler has gone"
        return f"{type(error).__name__}; the scheduler and each worker need this version of sixfs"


class _Passed(Exception):
    """Carries a worker's `OSError` past the handling of the cluster's own."""
