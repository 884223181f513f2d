"""Adds and removes one default in a `mimeapps.list`, and leaves every other line of it as it is."""

import os
from pathlib import Path

from formats.storage.pending import created
from sixfs.errors import about

HEADING = b"[Default Applications]"


def add(path: Path, media_type: str, handler: str) -> None:
    """Make `handler` the default, unless the file names one for this type already."""
    with about(path):
        lines = _lines(path)
        if HEADING not in lines:
            lines.append(HEADING)
        group = _defaults(lines)
        if media_type.encode() not in (line.partition(b"=")[0].strip() for line in lines[group]):
            lines.insert(group.start, f"{media_type}={handler}".encode())
            _store(path, lines)


def remove(path: Path, media_type: str, handler: str) -> None:
    with about(path):
        lines, ours = _lines(path), f"{media_type}={handler}".encode()
        if HEADING in lines and ours in lines[(group := _defaults(lines))]:
            del lines[lines.index(ours, group.start)]
            if lines == [HEADING] and not path.is_symlink():
                path.unlink()
            else:
                _store(path, lines)


def _lines(path: Path) -> list[bytes]:
    return path.read_bytes().splitlines() if path.exists() else []


def _defaults(lines: list[bytes]) -> slice:
    """The lines between the heading and the next one."""
    start = lines.index(HEADING) + 1
    return slice(start, next((at for at in range(start, len(lines)) if lines[at].startswith(b"[")), None))


def _store(path: Path, lines: list[bytes]) -> None:
    """The file may be a symlink to the one in ~/.config, and then stays one."""
    mode = path.stat().st_mode & 0o777 if path.exists() else 0o666
    with created(os.path.realpath(path), overwrite=True, mode=mode) as file:
        file.write(b"".join(line + b"\n" for line in lines))
