"""Fresh mounts of sixfs and of its peers."""

import json
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bench.programs import ENVIRONMENT, TIME_LIMIT, Failed, run

POLL_SECONDS = 0.002


@dataclass(frozen=True)
class Mount:
    path: Path
    pid: int
    seconds_to_ready: float
    seconds_to_listing: float
    """From the same start to the root's first listing, which shows any work that mounting has put off."""

    @classmethod
    def just_ready(cls, path: Path, started: float, pid: Callable[[], int]) -> Self:
        ready = time.perf_counter() - started
        run("ls", path)
        listing = time.perf_counter() - started
        return cls(path, pid(), ready, listing)

    def peak_memory(self) -> int:
        """The daemon's highest resident size so far, in bytes."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) << 10


Mounting = AbstractContextManager[Mount]


@contextmanager
def sixfs(source: Path | str, *options: object) -> Iterator[Mount]:
    with _mount_point() as path:
        started = time.perf_counter()
        run("sixfs", "mount", source, path, *options)
        try:
            mount = Mount.just_ready(
                path, started, lambda: json.loads(run("sixfs", "status", path, "--json"))[0]["pid"]
            )
            with _time_limit(mount.pid):
                yield mount
        finally:
            run("sixfs", "unmount", path)


@contextmanager
def peer(*command: object) -> Iterator[Mount]:
    """`command` takes the mount point as its last word, and stays in the foreground."""
    with _mount_point() as path, tempfile.TemporaryFile() as log:
        started = time.perf_counter()
        words = [*map(str, command), str(path)]
        with (
            subprocess.Popen(words, env=ENVIRONMENT, stdout=log, stderr=log, process_group=0) as daemon,
            _time_limit(daemon.pid),
        ):
            try:
                while not os.path.ismount(path):
                    if daemon.poll() is not None:
                        log.seek(0)
                        raise Failed(f"{words[0]} did not mount: {log.read().decode(errors='replace')}")
                    time.sleep(POLL_SECONDS)
                yield Mount.just_ready(path, started, lambda: daemon.pid)
                run("fusermount3", "-u", path)
            except BaseException:
                daemon.kill()
                raise


def gocryptfs(folder: Path, passphrase_file: Path) -> tuple[object, ...]:
    """The command for `peer`. An empty folder is set up first."""
    if not any(folder.iterdir()):
        run("gocryptfs", "-init", "-q", "-scryptn", 10, "-passfile", passphrase_file, folder)
    return "gocryptfs", "-fg", "-q", "-passfile", passphrase_file, folder


@contextmanager
def _mount_point() -> Iterator[Path]:
    """Outside every folder that gets removed with its contents, in case an unmount fails."""
    path = Path(tempfile.mkdtemp(prefix="sixfs-bench-mount-"))
    try:
        yield path
    except BaseException:
        subprocess.run(["fusermount3", "-uzq", path], check=False)
        raise
    finally:
        path.rmdir()


@contextmanager
def _time_limit(pid: int) -> Iterator[None]:
    """Only the daemon's death frees a process that waits on a stuck mount."""
    timer = threading.Timer(TIME_LIMIT, os.kill, (pid, signal.SIGKILL))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
