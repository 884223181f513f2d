"""Real mounts for tests."""

import itertools
import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from formats.storage.syscalls import pidfd_open
from sixfs.errors import Failure
from sixfs.fuse import control, unmounting
from tests import preloaded
from tests.programs import missing, run, sixfs

TIME_LIMIT = 150
ALONE = "unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
"""Runs a command in namespaces of its own, so that no mount or daemon outlives it."""


class Mounted:
    """A running mount. `mounted / "name"` is a path in it."""

    def __init__(self, path, said="", limit=TIME_LIMIT):
        self.path = Path(path)
        self.said = said
        self.pid = self.report()["pid"]
        self._process = pidfd_open(self.pid)
        self._watchdog = threading.Timer(limit, self.signal, [signal.SIGKILL])  # frees whoever waits
        self._watchdog.start()

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def report(self):
        return json.loads((self.path / ".sixfs-status").read_bytes())

    def problems(self):
        return [f"{problem['path']}: {problem['reason']}" for problem in self.report()["problems"]]

    def status(self):
        return preloaded.sixfs("status", self.path).stdout.decode()

    def names(self, folder=""):
        return sorted(os.listdir(self.path / folder))

    def signal(self, number):
        with suppress(ProcessLookupError):
            if not self.has_ended():  # or its id may be another's by now
                os.kill(self.pid, number)

    def has_ended(self, within=0):
        return bool(select.select([self._process], [], [], within)[0])

    def kill(self):
        self.signal(signal.SIGKILL)
        assert self.has_ended(within=20)

    def unmount(self, unsaved=()):
        """`unsaved` are the files that the command must name, as their last save failed."""
        assert not [problem for problem in self.problems() if "a bug in sixfs" in problem]
        said = preloaded.sixfs("unmount", self.path, code=1 if unsaved else 0).stderr.decode()
        named = re.findall(f"^sixfs: {re.escape(str(self.path))}/(.*?): not saved: ", said, re.MULTILINE)
        assert self.has_ended() and sorted(named) == sorted(unsaved)

    def end(self):
        """As `sixfs unmount` does, without the time that it takes to start."""
        assert not [problem for problem in self.problems() if "a bug in sixfs" in problem]
        unmounting.unmount(control.mount_at(str(self.path)))
        assert self.has_ended()

    def terminate(self):
        """Send SIGTERM, and return the files that were not saved. A fork would flush the test's files."""
        assert not [problem for problem in self.problems() if "a bug in sixfs" in problem]
        try:
            unmounting.unmount(control.mount_at(str(self.path)), force=True)
        except Failure as failure:
            return [line.removeprefix(f"{self}/").partition(": not saved: ")[0] for line in failure.details]
        return []

    def tear_down(self):
        try:
            if not self.has_ended():
                self.end()
        finally:
            self._watchdog.cancel()
            self.kill()
            os.close(self._process)
            run("fusermount3", "-uzq", self.path, code=None)


class Mounter(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._paths = (folder / str(number) for number in itertools.count())
        if not (shutil.which("fusermount3") and os.access("/dev/fuse", os.R_OK | os.W_OK)):
            missing("FUSE")

    def __call__(self, source, *options, at="", limit=TIME_LIMIT, **how):
        """With `at=None`, sixfs chooses the mount point."""
        place = [] if at is None else [at or next(self._paths)]
        result = sixfs("mount", source, *place, *options, **how)
        return self.adopt(os.fsdecode(result.stdout.removesuffix(b"\n")), result.stderr.decode(), limit)

    def after(self, code, source, *options, limit=TIME_LIMIT, **how):
        """Mount in a daemon that runs some code first. The result has that as its `daemon`."""
        script = f"{code}\nfrom sixfs.cli.main import main\nmain()"
        command = [sys.executable, "-c", script, "mount", "-f", source, next(self._paths), *options]
        daemon = self.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, **how))
        mounted = self.adopt(daemon.stdout.readline().decode().strip(), limit=limit)
        mounted.daemon = daemon
        return mounted

    def adopt(self, path, said="", limit=TIME_LIMIT):
        """Look after a mount that was started some other way."""
        mounted = Mounted(path, said, limit)
        self.callback(mounted.tear_down)
        return mounted


def sync(path):
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def needs_root():
    if os.geteuid():
        missing("root")


def eventually(condition, within=10):
    """For what the kernel does after a call has returned, or when a timeout has passed."""
    deadline = time.monotonic() + within
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return result


@contextmanager
def fails_with(code):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == code, caught.value
