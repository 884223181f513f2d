"""What holds for every file that a command writes: where it goes, and how open it may be."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from formats import FileSource, FormatError, Source
from formats.paths import reachable
from formats.storage import modes
from formats.storage.pending import created
from formats.storage.syscalls import if_allowed
from sixfs.cli.messages import say
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.fuse.control import is_decrypted
from sixfs.views.kinds import SAFE, SIXCY


def is_standard_output(output: str) -> bool:
    """A suffix after the dash chooses the format, as in `-.slz`."""
    return output == "-" or (output.startswith("-.") and "/" not in output)


def binary_output() -> BinaryIO:
    if sys.stdout.isatty():
        raise Failure("standard output is a terminal; redirect it to a file or a pipe")
    return sys.stdout.buffer


def mask_for(output: str, inputs: Iterable[str], group: int | None = None) -> int:
    """The mask that keeps the output from being more open than any input. A pipe or a URL has no say.

    `group` is the output's, if it is not that of a new file.
    """
    mask = modes.ANY
    if is_standard_output(output):
        return mask
    with about(output):
        group = (
            modes.group_in(reachable(os.path.dirname(output.rstrip("/")) or ".")) if group is None else group
        )
    devices = set()
    for name in inputs:
        with suppress(OSError):  # reading it will tell
            status = os.stat(path := 0 if name == "-" else reachable(name))
            if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
                mask &= modes.as_open_as(path, status, group)
                if status.st_dev not in devices and is_decrypted("/dev/stdin" if name == "-" else name):
                    mask &= modes.PRIVATE  # as the mount is
                devices.add(status.st_dev)
    return mask


def narrow(output: str, inputs: Iterable[str], mask: int = modes.ANY) -> None:
    """Before `inputs` are appended to a file, close it to whoever cannot open them."""
    with about(output), suppress(FileNotFoundError):
        status = os.stat(output)
        old = stat.S_IMODE(status.st_mode)
        new = old & mask & (mask_for(output, inputs, status.st_gid) | 0o022)
        if new != old:
            os.chmod(output, new)
            say(f"{output}: its mode is now {new:o}, since what is added is less open than it was")


@contextmanager
def created_like(model: str, output: str, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A new file that gets the group, mode and times of `model`, as with xz, if that names a plain file."""
    if model == "-" or not os.path.isfile(reachable(model)):
        with created(output, overwrite=overwrite, mode=0o666 & mask_for(output, [model])) as stream:
            yield stream
        return
    status = os.stat(reachable(model))
    with created(output, overwrite=overwrite, mode=0o600) as stream:
        fd = stream.fileno()
        with if_allowed():
            os.fchown(fd, -1, status.st_gid)
        mode = status.st_mode & 0o777 & mask_for(output, [model, output], os.fstat(fd).st_gid)
        yield stream
        stream.flush()
        with if_allowed():
            os.fchmod(fd, mode)
        with if_allowed():
            os.utime(fd, ns=(status.st_atime_ns, status.st_mtime_ns))


def tell_of_decrypted(inputs: Iterable[str], output: str) -> None:
    """The user has named it, so it is packed, and `mask_for` makes the output private."""
    if name := next((name for name in inputs if name != "-" and is_decrypted(name)), None):
        say(f"{name}: a mount decrypts it, and {output} will not be encrypted")


def keep_encrypted(output: str, content: Source | None = None) -> None:
    """Refuse to replace an encrypted file, unless the new `content` is known and is encrypted too."""
    if is_encrypted(output) and not (content is not None and _holds_encrypted(content)):
        cause = "it is encrypted, and the new file would not be"
        raise Failure(f"{output}: {cause}; if you mean that, delete it first", BAD_USAGE)


def is_encrypted(path: str) -> bool:
    if os.path.isfile(reachable(path)):  # to open a FIFO would wake its writer
        with suppress(OSError, FormatError), FileSource(path) as file:
            return _holds_encrypted(file)
    return False


def _holds_encrypted(content: Source) -> bool:
    start = content.read_at(0, len(SAFE.magic))
    if start.startswith(SIXCY.magic):
        from formats.sixcy import superblock

        return superblock.is_encrypted(content)
    return start == SAFE.magic
