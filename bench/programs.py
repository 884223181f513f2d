"""Runs programs, and checks the bytes that they give."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from xxhash import xxh3_128

READ_SIZE = 128 << 10
"""What `cat` asks for at a time."""
TIME_LIMIT = 3600

# The sixfs and the ratarmount that were installed beside this Python come first.
ENVIRONMENT = os.environ | {
    "PATH": os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()]),
    "LC_ALL": "C.UTF-8",
}

_MEASURE = """
import os, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - started, usage.ru_maxrss)
sys.exit(status != 0)
"""


class Failed(Exception):
    """A program failed or gave the wrong bytes, so its time means nothing."""


def run(*command: object, cwd: Path | None = None) -> bytes:
    """Its standard output."""
    words = list(map(str, command))
    result = subprocess.run(
        words,
        cwd=cwd,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=TIME_LIMIT,
        check=False,
    )
    if result.returncode:
        said = result.stderr.decode(errors="replace").strip()
        raise Failed(f"{shlex.join(words)} exited with {result.returncode}: {said}")
    return result.stdout


def measured(*command: object) -> tuple[float, int]:
    """Its time and its peak memory. A small process starts it, as a child inherits its parent's peak."""
    seconds, kibibytes = run(sys.executable, "-S", "-c", _MEASURE, *command).split()
    return float(seconds), int(kibibytes) << 10


def shell(script: str, *arguments: object) -> bytes:
    """For pipelines. The arguments are `$1`, `$2` and so on."""
    return run("bash", "-eo", "pipefail", "-c", script, "bash", *arguments)


def sql_string(path: Path) -> str:
    return "'{}'".format(str(path).replace("'", "''"))


def output_of(*command: object) -> Iterator[bytes]:
    """Its standard output as it comes, for when there is too much to hold."""
    words = list(map(str, command))
    with subprocess.Popen(words, env=ENVIRONMENT, stdout=subprocess.PIPE, bufsize=0) as process:
        assert process.stdout
        while piece := process.stdout.read(READ_SIZE):
            yield piece
    if process.returncode:
        raise Failed(f"{shlex.join(words)} exited with {process.returncode}")


def contents(path: Path) -> Iterator[bytes]:
    with open(path, "rb", buffering=0) as file:
        while piece := file.read(READ_SIZE):
            yield piece


def digest(pieces: Iterable[bytes]) -> str:
    """Quick enough to run inside a timing, so that the bytes that are checked are those that were timed."""
    state = xxh3_128()
    for piece in pieces:
        state.update(piece)
    return state.hexdigest()


def check(found: object, expected: object) -> None:
    if found != expected:
        raise Failed(f"wrong result: {found!r:.200} in place of {expected!r:.200}")
