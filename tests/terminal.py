"""A program on a terminal of its own."""

import os
import pty
import select
import shutil
import subprocess
import time

from tests.programs import missing


class Terminal:
    def __init__(self, program, *arguments, cwd=None, **environment):
        if not shutil.which(program):
            missing(program)
        self.screen = b""
        self._seen = 0
        self._ours, self._theirs = pty.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", program, *map(str, arguments)],
            **dict.fromkeys(("stdin", "stdout", "stderr"), self._theirs),
            cwd=cwd,
            env=os.environ | {"TERM": "xterm"} | environment,
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        os.close(self._ours)
        os.close(self._theirs)

    def type(self, keys):
        os.write(self._ours, keys)

    def wait_for(self, text):
        self._read_until(lambda: text in self.screen[self._seen :])
        self._seen = self.screen.index(text, self._seen) + len(text)

    def answer(self, question, answer):
        self.wait_for(question)
        self.type(answer + b"\n")

    def exit_code(self):
        self._read_until(lambda: self.process.poll() is not None and not self._has_output(0))
        return self.process.returncode

    def _has_output(self, within):
        return select.select([self._ours], [], [], within)[0]

    def _read_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.screen
            if self._has_output(0.02):
                self.screen += os.read(self._ours, 65536)
