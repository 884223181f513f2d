"""Runs sixfs as `tests.programs.sixfs` does, but in a fork of a process that has done the imports already.

Those are most of a short command's time. The command still has a process, a session, pipes and an exit code
of its own. A test of how sixfs starts, or of what it inherits beyond its folder and environment, needs the
real program.
"""

import atexit
import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

MODULES = (
    *(f"cli.commands.{name}" for name in ("info", "keygen", "lock", "query", "unpack", "vault", "verify")),
    *(f"cli.commands.{name}" for name in ("compact", "status", "unmount")),
    *(f"cli.commands.pack.{name}" for name in ("ntcf", "safe", "sixcy", "slz")),
    *(f"views.{name}" for name in ("ntcf.folders", "safe", "sixcy", "slz")),
    "cli.prompt",
)
TIMEOUT = 120


def sixfs(*arguments, code=0, input=b"", cwd=".", env=os.environ):
    """Run with no terminal, check the exit code (unless it is None), and return the result, in bytes."""
    words = [os.fsdecode(one) if isinstance(one, bytes) else str(one) for one in arguments]
    (stdin, feed), *pipes = (os.pipe() for _ in range(4))
    theirs = [stdin, *(writing for _, writing in pipes)]
    socket.send_fds(_server(), [pickle.dumps((words, os.path.abspath(cwd), dict(env)))], theirs)
    for fd in theirs:
        os.close(fd)
    with ThreadPoolExecutor(4) as pool:
        pool.submit(_write, feed, input)
        stdout, stderr, status = pool.map(_read, [reading for reading, _ in pipes])
    assert code in (None, int(status)), (int(status), stdout[-2000:], stderr)
    assert b"Traceback" not in stderr, stderr.decode(errors="replace")
    return subprocess.CompletedProcess(words, int(status), stdout, stderr)


def _write(fd, data):
    with suppress(BrokenPipeError), open(fd, "wb") as pipe:
        pipe.write(data)


def _read(fd):
    with open(fd, "rb") as pipe:
        return pipe.read()


@cache
def _server():
    """Its standard streams are pipes too, since Python decides at its start how to treat them."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-X", "utf8", __file__, str(theirs.fileno())],
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    assert ours.recv(1), process.communicate()[1].decode()
    atexit.register(lambda: (process.kill(), process.wait()))
    return ours


def _serve(requests):
    from sixfs.cli.main import main
    from sixfs.imports import WithoutPandas, imported_with_numpy

    sys.meta_path.insert(0, WithoutPandas())
    for name in MODULES:
        imported_with_numpy(f"sixfs.{name}")
    gc.freeze()
    requests.send(b".")
    while True:
        request, fds, _, _ = socket.recv_fds(requests, 1 << 20, 4)
        if not request:
            return
        if not (pid := os.fork()):
            requests.close()
            _become_the_command(*pickle.loads(request), fds)
            main()
        os.write(fds[3], b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        for fd in fds:
            os.close(fd)


def _become_the_command(words, cwd, env, fds):
    os.setsid()
    signal.alarm(TIMEOUT)
    for number, fd in enumerate(fds[:3]):
        os.dup2(fd, number)
    for fd in fds:
        os.close(fd)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["sixfs", *words]


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
