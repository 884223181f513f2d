"""A stream of bytes as blocks of numbered UTF-8 lines, whatever its compression, encoding and line ends."""

import codecs
import io
import itertools
import re
import select
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.report import LineNumbers, LogError, Report, quoted
from formats.ntcf.logs.text import Mask, Text, matches
from formats.source import Progress

BLOCK_SIZE = 2 << 20
MAX_LINE_SIZE = 16 << 20
KEEP_BYTES = "bytes"
"""Given in place of an encoding's name, this stores text as it is."""

GZIP_MAGIC = b"\x1f\x8b"
GZIP_WINDOW = 31
NOT_LOGS = {
    b"\x28\xb5\x2f\xfd": "is compressed with zstd; pipe it through zstdcat",
    b"\xfd7zXZ": "is compressed with xz; pipe it through xzcat",
    **{b"BZh%d1AY&SY" % n: "is compressed with bzip2; pipe it through bzcat" for n in range(1, 10)},
    b"PK\x03\x04": "is a zip archive or a spreadsheet; extract the log, or save it as CSV",
    b"NTCF\x01\x00": "is an NTCF table already; pipe it through 'sixfs query --format jsonl'",
    b"-----BEGIN SAFE": "is encrypted; pipe it through 'sixfs unpack -o -'",
}
WIDE_ENCODINGS = {  # by a byte-order mark, or by the zeros in two ASCII characters
    "utf-32-le": re.compile(rb"\xff\xfe\0\0|([^\0]\0\0\0){2}"),
    "utf-32-be": re.compile(rb"\0\0\xfe\xff|(\0\0\0[^\0]){2}"),
    "utf-16-le": re.compile(rb"\xff\xfe|([^\0]\0){2}"),
    "utf-16-be": re.compile(rb"\xfe\xff|(\0[^\0]){2}"),
}
NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\xa3\xb3\xb9\xbf][a-z]")
UTF8_SEQUENCE = r"[\xc2-\xdf][\x80-\xbf]|\xe0[\xa0-\xbf][\x80-\xbf]|\xed[\x80-\x9f][\x80-\xbf]|" + (
    r"[\xe1-\xec\xee\xef][\x80-\xbf]{2}|(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf]{2}"
)


@dataclass(frozen=True)
class Lines:
    text: Text
    numbers: LineNumbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, which: slice | Mask) -> "Lines":
        text = self.text[which] if isinstance(which, slice) else self.text.filter(which)
        return Lines(text, self.numbers[which])

    def __add__(self, later: "Lines") -> "Lines":
        return Lines(pa.concat_arrays([self.text, later.text]), np.concatenate([self.numbers, later.numbers]))

    def line(self, index: int) -> bytes:
        return bytes(self.text[index].as_py())

    def without_blanks(self) -> "Lines":
        return self[~matches(self.text, r"[\s\x00\x1a]*")]


NO_LINES = Lines(pa.array([], pa.binary()), np.empty(0, np.int64))


def read_blocks(stream: BinaryIO, progress: Progress, patience: float | None) -> Iterator[bytes]:
    """With `patience`, a pipe yields what has come after that many seconds, even if that is nothing."""
    if patience is None or stream.seekable() or not isinstance(stream, io.BufferedReader):
        while block := stream.read(BLOCK_SIZE):
            progress(len(block))
            yield block
        return
    waiting = select.poll()
    waiting.register(stream, select.POLLIN)
    ended = False
    while not ended:
        arrived, deadline = bytearray(), time.monotonic() + patience
        while not ended and len(arrived) < BLOCK_SIZE:
            left = deadline - time.monotonic()
            if left <= 0 or not waiting.poll(left * 1000):
                break
            more = stream.read1(BLOCK_SIZE)
            arrived += more
            ended = not more
        progress(len(arrived))
        yield bytes(arrived)


class _BrokenGzip(Exception):
    """Ends every stage at once, so that the half line before the break is not taken for a whole one."""


class LineReader:
    """An empty block, which stands for a quiet pipe, passes through every stage as empty `Lines`."""

    def __init__(self, log: str, encoding: str | None, report: Report) -> None:
        self._log = log
        self._encoding = encoding
        self._report = report
        self._next_number = 1
        self._may_guess = encoding is None

    def read(self, blocks: Iterator[bytes]) -> Iterator[Lines]:
        for first in blocks:
            if first:
                blocks = itertools.chain([first], blocks)
                break
            yield NO_LINES
        try:
            for block in self._whole_lines(self._transcoded(self._decompressed(blocks))):
                yield self._split(block) if block else NO_LINES
        except _BrokenGzip as error:
            self._report.bad(self._log, [self._next_number], str(error))

    def _decompressed(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        start, blocks = _peek(blocks)
        for magic, what in NOT_LOGS.items():
            if start.startswith(magic):
                raise LogError(self._log, what)
        return self._gunzipped(blocks) if start.startswith(GZIP_MAGIC) else blocks

    def _gunzipped(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        member = zlib.decompressobj(GZIP_WINDOW)
        try:
            for block in blocks:
                rest, plain = block, bytearray()
                while rest := rest.lstrip(b"\0") if member.eof else rest:
                    member = zlib.decompressobj(GZIP_WINDOW) if member.eof else member
                    plain += member.decompress(rest, BLOCK_SIZE)
                    rest = member.unused_data if member.eof else member.unconsumed_tail
                    if len(plain) >= BLOCK_SIZE:
                        yield bytes(plain)
                        plain.clear()
                yield bytes(plain)
        except zlib.error as error:
            raise _BrokenGzip(f"the gzip data is damaged, and the rest cannot be read ({error})") from None
        if not member.eof:
            raise _BrokenGzip("the gzip data is cut short")

    def _transcoded(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        start, blocks = _peek(blocks)
        if self._encoding != KEEP_BYTES:  # what a file says of itself counts for more than the option
            marked = "utf-8" if start.startswith(codecs.BOM_UTF8) else None
            wide = (name for name, pattern in WIDE_ENCODINGS.items() if pattern.match(start))
            self._encoding = next(wide, marked or self._encoding)
            self._may_guess = self._encoding is None
        if self._encoding is None or self._encoding in ("utf-8", KEEP_BYTES):
            yield from blocks
            return
        # What does not decode becomes a lone surrogate, which `_split` finds and reports with its line.
        decoder = codecs.getincrementaldecoder(self._encoding)("sixfs.mark")
        try:
            for block in blocks:
                yield decoder.decode(block).encode(errors="surrogatepass")
            yield decoder.decode(b"", final=True).encode(errors="surrogatepass")
        except UnicodeError as error:
            raise LogError(self._log, f"is not {self._encoding} text: {error}") from None

    def _whole_lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Blocks that end in a line feed."""
        unfinished, line_end, skipping = b"", b"", False
        for block in blocks:
            data = unfinished + block
            if not line_end and (b"\n" in data or b"\r" in data.rstrip(b"\r")):
                line_end = b"\n" if b"\n" in data else b"\r"
            if line_end == b"\r":
                data = data.replace(b"\r", b"\n")
            first_end = data.find(b"\n")
            if not skipping and (first_end if first_end >= 0 else len(data)) > MAX_LINE_SIZE:
                cause = f"is longer than the limit of {MAX_LINE_SIZE >> 20} MiB"
                self._report.bad(self._log, [self._next_number], cause)
                skipping = True
            if skipping:
                data, skipping = (b"", True) if first_end < 0 else (data[first_end:], False)
            end = data.rfind(b"\n") + 1
            unfinished = data[end:]
            yield data[:end]
        if unfinished:
            yield unfinished + b"\n"

    def _split(self, block: bytes) -> Lines:
        if b"\r" in block:
            block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
        plain = block.isascii()
        if not plain:  # files that were joined keep their byte-order marks
            block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            block = self._guess_code_page(block)
        text = pc.split_pattern(pa.array([block], pa.binary()), b"\n").values[:-1]
        lines = Lines(text, np.arange(self._next_number, self._next_number + len(text)))
        self._next_number += len(text)
        if plain or self._encoding == KEEP_BYTES:
            return lines
        valid = matches(text, rf"(?:[\x00-\x7f]|{UTF8_SEQUENCE})*")
        if not valid.all():
            bad = lines[~valid]
            name = "UTF-8" if self._encoding in (None, "utf-8") else self._encoding
            cause = (
                f"{quoted(_from_first_fault(bad.line(0)))} is not {name} text; name the encoding with "
                f"--encoding (cp1252, cp1251, shift_jis...), or keep the bytes with --encoding {KEEP_BYTES}"
            )
            self._report.bad(self._log, bad.numbers, cause)
        return lines[valid]

    def _guess_code_page(self, block: bytes) -> bytes:
        """Take text for Windows-1252, with a note, if it has no UTF-8 and only scattered accents."""
        self._may_guess = self._may_guess and block.decode(errors="ignore").isascii()
        if not self._may_guess or block.isascii() or NOT_WESTERN.search(block):
            return block
        self._report.note(f"{self._log}: is not UTF-8, so it was read as cp1252; --encoding names another")
        return block.decode("cp1252").encode()


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to know a signature by, and all the blocks."""
    start = b""
    for block in blocks:
        start += block
        if len(start) >= 16 or b"\n" in start:
            break
    return start, itertools.chain([start], blocks)


def _from_first_fault(line: bytes) -> bytes:
    try:
        line.decode()
    except UnicodeDecodeError as error:
        return line[max(0, error.start - 12) :]
    return line


def _mark(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\ud800", error.end


codecs.register_error("sixfs.mark", _mark)
