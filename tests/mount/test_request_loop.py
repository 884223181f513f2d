"""The daemon's changes to the way that pyfuse3 reads requests."""

import os

from tests.safe_samples import read, write

# The kernel withdraws a killed client's request. To the daemon, that is a poll that announces one in vain.
WITHDRAWN_REQUESTS = """
import itertools, trio
real, turns = trio.lowlevel.wait_readable, itertools.count()
async def wait_readable(fd):
    await (trio.sleep(0) if next(turns) % 3 else real(fd))
trio.lowlevel.wait_readable = wait_readable
"""
OTHER_INTERNALS = """
import pyfuse3, trio, types
pyfuse3.trio = types.SimpleNamespace(**vars(trio))
"""


def test_a_request_that_is_withdrawn_holds_up_no_save(mount, source, key):
    stored = write(source / "f.safe", b"old")
    with open(mount.after(WITHDRAWN_REQUESTS, source, *key, limit=20) / "f", "r+b", buffering=0) as file:
        for number in range(100, 130):
            os.pwrite(file.fileno(), b"%d" % number, 0)
            os.fsync(file.fileno())  # no other request comes until a worker has answered this one
            assert read(stored) == b"%d" % number


def test_with_other_internals_the_plain_loop_serves_and_the_status_says_so(mount, source, key):
    mounted = mount.after(OTHER_INTERNALS, source, *key, limit=20)
    write(source / "f.safe", b"old")
    (mounted / "f").write_text("new")
    assert read(source / "f.safe") == b"new" and "not one that sixfs knows" in mounted.status()
