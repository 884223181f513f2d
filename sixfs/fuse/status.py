"""The unlisted file in a mount's root through which `sixfs status` and `sixfs unmount` ask the daemon."""

import json
import os
import stat
import time
from dataclasses import asdict
from typing import Any

from formats.names import STATUS_NAME
from sixfs.tree.nodes import Attributes, FileNode, read_only
from sixfs.tree.problems import Problems


class StatusFile(FileNode):
    """A report in JSON, as things stood when the name was looked up."""

    def __init__(self, problems: Problems, **facts: Any) -> None:
        self.parent, self.shown_name = None, STATUS_NAME
        lists = {"problems": problems.recent(), "failed_saves": problems.failed_saves()}
        report = {"pid": os.getpid(), **facts, **{key: list(map(asdict, lists[key])) for key in lists}}
        self._text = json.dumps(report).encode() + b"\n"
        self._time_ns = time.time_ns()

    def attributes(self) -> Attributes:
        owner, times = (os.geteuid(), os.getegid()), (self._time_ns,) * 3
        return Attributes(stat.S_IFREG | 0o400, len(self._text), *owner, *times)

    def open(self, flags: int, *, any_version: bool = False) -> None:
        if flags & os.O_ACCMODE != os.O_RDONLY:
            raise read_only()

    def close(self) -> None:
        return

    def read(self, offset: int, length: int) -> bytes:
        return self._text[offset : offset + length]
