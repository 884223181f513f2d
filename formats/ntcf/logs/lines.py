"""Text as blocks of numbered UTF-8 lines, whatever its line ends, and without the holes of log rotation."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.arrays import Mask
from formats.ntcf.escaping import WELL_FORMED
from formats.ntcf.logs.compression import Broken
from formats.ntcf.logs.report import LineNumbers, Report, quoted
from formats.ntcf.logs.text import Text, joined, matches

BLOCK_SIZE = 8 << 20
STRETCH_SIZE = 1 << 20
MAX_LINE_SIZE = 16 << 20
KEEP_BYTES = "bytes"
"""Given in place of an encoding's name, this stores text as it is."""

HOLE = re.compile(rb"\0{32,}")
"""So many NULs in a line are no padding: a crash left them where the rest of the line was to go."""
NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\xa3\xb3\xb9\xbf][a-z]")


@dataclass(frozen=True)
class Lines:
    text: Text
    numbers: LineNumbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, which: slice | Mask) -> "Lines":
        if not isinstance(which, slice) and which.all():
            return self
        text = self.text[which] if isinstance(which, slice) else self.text.filter(which)
        return Lines(text, self.numbers[which])

    def __add__(self, later: "Lines") -> "Lines":
        return Lines(pa.concat_arrays([self.text, later.text]), np.concatenate([self.numbers, later.numbers]))

    def line(self, index: int) -> bytes:
        return bytes(self.text[index].as_py())

    def sections(self, directive: str) -> Iterator[tuple["Lines", "Lines"]]:
        """Each run of lines that are no directive, with the directive that ends it, if one does."""
        start = 0
        for index in [*np.flatnonzero(matches(self.text, directive)).tolist(), len(self)]:
            yield self[start:index], self[index : index + 1]
            start = index + 1

    def without_blanks(self) -> "Lines":
        return self[~matches(self.text, r"[\s\x1a]*")]


NO_LINES = Lines(pa.array([], pa.binary()), np.empty(0, np.int64))


@dataclass(frozen=True, eq=False)
class Block:
    """Lines that are not cut apart yet. Each ends in a line feed."""

    data: bytes
    numbers: LineNumbers

    @classmethod
    def of(cls, lines: Lines) -> "Block":
        return cls(joined(lines.text) if lines else b"", lines.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def stretches(self) -> Iterator["Block"]:
        start = first = 0
        while start < len(self.data):
            end = self.data.find(b"\n", start + STRETCH_SIZE) + 1 or len(self.data)
            count = _count_lines(memoryview(self.data)[start:end])
            yield Block(self.data[start:end], self.numbers[first : first + count])
            start, first = end, first + count

    def lines(self) -> Lines:
        return Lines(pc.split_pattern(pa.array([self.data], pa.binary()), b"\n").values[:-1], self.numbers)


NO_BLOCK = Block.of(NO_LINES)


class LineReader:
    def __init__(self, log: str, encoding: str | None, report: Report) -> None:
        self._log = log
        self._encoding = encoding
        self._report = report
        self._next_number = 1
        self._may_guess = encoding is None

    def cut(self, text: Iterator[bytes]) -> Iterator[Block]:
        """A block for each piece of text. It is empty if the piece ends no line."""
        try:
            for data in self._whole_lines(text):
                count = _count_lines(data)
                numbers = np.arange(self._next_number, self._next_number + count)
                self._next_number += count
                yield Block(data, numbers)
        except Broken as error:
            self._report.bad(self._log, [self._next_number], str(error))

    def checked(self, block: Block) -> Block:
        """The block as UTF-8, without the lines that are not."""
        data = block.data
        if b"\0" in data:
            data = self._without_holes(block)
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
        if data.isascii():
            return Block(data, block.numbers)
        # Files that were joined keep their byte-order marks.
        data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        block = Block(self._guess_code_page(data), block.numbers)
        return block if self._encoding == KEEP_BYTES or _is_utf8(block.data) else self._without_strays(block)

    def _whole_lines(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Blocks that end in a line feed."""
        unfinished, line_end, skipping = b"", b"", False
        for block in blocks:
            data = block
            if not line_end:
                data, unfinished = unfinished + data, b""
                line_end = b"\n" if b"\n" in data else b"\r" if b"\r" in data.rstrip(b"\r") else b""
            if line_end == b"\r":
                data = data.replace(b"\r", b"\n")
            first_end = data.find(b"\n")
            if (
                not skipping
                and len(unfinished) + (first_end if first_end >= 0 else len(data)) > MAX_LINE_SIZE
            ):
                cause = f"is longer than the limit of {MAX_LINE_SIZE >> 20} MiB"
                self._report.bad(self._log, [self._next_number], cause)
                unfinished, skipping = b"", True
            if skipping:
                data, skipping = (b"", True) if first_end < 0 else (data[first_end:], False)
            if end := data.rfind(b"\n") + 1:
                yield b"".join([unfinished, memoryview(data)[:end]]) if unfinished else data[:end]
                unfinished = data[end:]
            else:
                yield b""
                unfinished = HOLE.sub(bytes(32), unfinished + data)  # a hole can be gigabytes long
        if unfinished:
            yield unfinished + b"\n"

    def _without_holes(self, block: Block) -> bytes:
        """`copytruncate` leaves NULs before a line, and a crash can leave them in the middle of one."""
        lines = block.data.split(b"\n")
        for index, line in enumerate(lines):
            if b"\0" not in line:
                continue
            *halves, lines[index] = HOLE.split(line.lstrip(b"\0"))
            if halves and self._encoding == KEEP_BYTES:
                lines[index] = line.lstrip(b"\0")
            elif halves:
                self._report.bad(self._log, [block.numbers[index]], f"{quoted(halves[0])} breaks off in NULs")
            if line.startswith(b"\0"):
                self._report.note(f"{self._log}: NULs before a line, as log rotation leaves, were left out")
        return b"\n".join(lines)

    def _without_strays(self, block: Block) -> Block:
        lines = block.lines()
        valid = matches(lines.text, WELL_FORMED)
        bad = lines[~valid]
        name = "UTF-8" if self._encoding in (None, "utf-8") else self._encoding
        cause = (
            f"{quoted(_from_first_fault(bad.line(0)))} is not {name} text; name the encoding with "
            f"--encoding (cp1252, cp1251, shift_jis...), or keep the bytes with --encoding {KEEP_BYTES}"
        )
        self._report.bad(self._log, bad.numbers, cause)
        return Block.of(lines[valid])

    def _guess_code_page(self, block: bytes) -> bytes:
        """Take text for Windows-1252, with a note, if it has no UTF-8 and only scattered accents."""
        self._may_guess = self._may_guess and block.decode(errors="ignore").isascii()
        if not self._may_guess or block.isascii() or NOT_WESTERN.search(block):
            return block
        self._report.note(f"{self._log}: is not UTF-8, so it was read as cp1252; --encoding names another")
        return block.decode("cp1252").encode()


def _count_lines(data: bytes | memoryview) -> int:
    """A piece at a time, since fresh memory for a flag on each byte would cost more than the counting."""
    octets, step = np.frombuffer(data, np.uint8), 1 << 18
    return sum(
        int(np.count_nonzero(octets[at : at + step] == ord("\n"))) for at in range(0, len(octets), step)
    )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _from_first_fault(line: bytes) -> bytes:
    try:
        line.decode()
    except UnicodeDecodeError as error:
        return line[max(0, error.start - 12) :]
    return line
