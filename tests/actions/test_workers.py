"""Jobs in forked processes."""

import signal
import threading
import time

from formats.cache import Cache
from sixfs.actions.workers import in_processes


def test_a_worker_does_not_wait_for_a_block_that_its_parent_was_reading_ahead():
    cache, has_started = Cache(), threading.Event()

    def slowly():
        has_started.set()
        time.sleep(0.3)
        return b"block"

    def work(key):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(10)
        return cache.get(key, slowly)

    cache.prefetch("shared", slowly)
    assert has_started.wait(10)
    assert list(in_processes(work, ["shared"])) == [b"block"]
