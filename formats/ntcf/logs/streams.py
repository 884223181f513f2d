"""A stream of bytes as blocks of text, whatever its compression and encoding.

An empty block stands for a quiet pipe, and passes through every stage.
"""

import codecs
import io
import itertools
import os
import re
import select
import time
from collections.abc import Iterator
from typing import BinaryIO

from formats.errors import InvalidInput
from formats.ntcf.logs import lines, signatures
from formats.ntcf.logs.compression import compression_of
from formats.ntcf.logs.lines import KEEP_BYTES
from formats.ntcf.logs.report import LogError
from formats.source import Progress

MAX_LAYERS = 4
FIRST_BLOCK_SIZE = 128 << 10
"""Blocks start small: the first is read with care, and all threads wait for what it shows."""
WIDE_ENCODINGS = {  # by a byte-order mark, or by the zeros in two ASCII characters
    "utf-32-le": re.compile(rb"\xff\xfe\0\0|([^\0]\0\0\0){2}"),
    "utf-32-be": re.compile(rb"\0\0\xfe\xff|(\0\0\0[^\0]){2}"),
    "utf-16-le": re.compile(rb"\xff\xfe|([^\0]\0){2}"),
    "utf-16-be": re.compile(rb"\xfe\xff|(\0[^\0]){2}"),
}


def read_blocks(stream: BinaryIO, progress: Progress, patience: float | None) -> Iterator[bytes]:
    """With `patience`, a pipe yields what has come after that many seconds, even if that is nothing."""
    if patience is None or stream.seekable() or not isinstance(stream, io.BufferedReader):
        size = min(FIRST_BLOCK_SIZE, lines.BLOCK_SIZE)
        while block := stream.read(size + _to_line_end(stream, size)):
            progress(len(block))
            yield block
            size = min(4 * size, lines.BLOCK_SIZE)
        return
    waiting = select.poll()
    waiting.register(stream, select.POLLIN)
    ended = False
    while not ended:
        arrived, deadline = bytearray(), time.monotonic() + patience
        while not ended and len(arrived) < lines.BLOCK_SIZE:
            left = deadline - time.monotonic()
            if left <= 0 or not waiting.poll(left * 1000):
                break
            more = stream.read1(lines.BLOCK_SIZE)
            arrived += more
            ended = not more
        progress(len(arrived))
        yield bytes(arrived)


class Start:
    """The first `size` bytes. A live pipe is waited for only until it has given a line."""

    def __init__(self, blocks: Iterator[bytes], size: int, *, is_live: bool) -> None:
        self.is_all = False
        seen, length = list[bytes](), 0
        self.blocks: Iterator[bytes] = blocks
        try:
            while length < size and not (is_live and seen and b"\n" in seen[-1]):
                seen.append(next(blocks))
                length += len(seen[-1])
        except StopIteration:
            self.is_all = True
        except Exception as error:  # noqa: BLE001
            self.blocks = _raising(error)  # in its turn, after the blocks before it
        self.data = b"".join(block[:size] for block in seen)[:size]
        self.blocks = itertools.chain(seen, self.blocks)


def decoded(
    log: str, blocks: Iterator[bytes], encoding: str | None, *, is_live: bool
) -> tuple[Iterator[bytes], str | None]:
    """The text, and its encoding if that is known. It is brought to UTF-8 from any other."""
    start = Start(blocks, signatures.START_SIZE, is_live=is_live)
    for _ in range(MAX_LAYERS):
        if compression := compression_of(start.data):
            plain = compression.undone(start.blocks, lines.BLOCK_SIZE)
            start = Start(plain, signatures.START_SIZE, is_live=is_live)
    if what := signatures.known_format(start.data):
        raise LogError(log, what)
    if encoding != KEEP_BYTES:  # what a file says of itself counts for more than the option
        after_hole = start.data[(len(start.data) - len(start.data.lstrip(b"\0"))) // 4 * 4 :]
        marked = "utf-8" if after_hole.startswith(codecs.BOM_UTF8) else None
        wide = (name for name, pattern in WIDE_ENCODINGS.items() if pattern.match(after_hole))
        encoding = next(wide, marked or encoding)
    if encoding is None or encoding in ("utf-8", KEEP_BYTES):
        return start.blocks, encoding
    return _transcoded(log, start.blocks, encoding), encoding


def codec_name(encoding: str | None) -> str | None:
    if encoding is None or encoding == KEEP_BYTES:
        return encoding
    try:
        b"\n\n\n\n".decode(encoding, "sixfs.mark")  # refuses codecs, such as zip, that are not for text
    except (LookupError, ValueError):
        raise InvalidInput(f"{encoding!r} is not an encoding such as cp1252, utf-16 or shift_jis") from None
    return codecs.lookup(encoding).name


def _to_line_end(stream: BinaryIO, size: int) -> int:
    """How much more a block of a file needs to end with a line, which saves copying it."""
    if not stream.seekable() or not isinstance(getattr(stream, "raw", None), io.FileIO):
        return 0
    return os.pread(stream.fileno(), 4096, stream.tell() + size).find(b"\n") + 1


def _transcoded(log: str, blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """What does not decode becomes a lone surrogate, which `LineReader` finds and reports with its line."""
    decoder = codecs.getincrementaldecoder(encoding)("sixfs.mark")
    try:
        for block in blocks:
            yield decoder.decode(block).encode(errors="surrogatepass")
        yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
    except UnicodeError as error:
        raise LogError(log, f"is not {encoding} text: {error}") from None


def _raising(error: Exception) -> Iterator[bytes]:
    yield from ()
    raise error


def _mark(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\ud800", error.end


codecs.register_error("sixfs.mark", _mark)
