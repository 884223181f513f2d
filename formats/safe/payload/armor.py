"""The armored DATA block (section 6.3.1, appendix D), with lines of any lengths."""

import binascii
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from formats.blocking import may_block
from formats.errors import Damaged
from formats.safe.aead import Bytes
from formats.safe.text import LINE_WIDTH, from_base64
from formats.source import Source

STRIDE = 16 << 10
QUICK_SIZE = 256 << 10
FENCE_WINDOW = 4096
WHITE_SPACE = b"\r\n \t"

_BEGIN = re.compile(rb"\s*-----BEGIN SAFE DATA-----[ \t]*(\r?\n)([^\r\n]*)([\r\n]+[^-\r\n])?")
_END = re.compile(rb"-----END SAFE DATA-----\s*\Z")


@dataclass(frozen=True)
class Wrapping:
    """How a file's lines were broken, so that a save changes only the lines of changed blocks."""

    width: int = LINE_WIDTH
    newline: bytes = b"\n"


class Armored:
    """The decoded payload. One pass counts the Base64 characters in each stride, for random access."""

    def __init__(self, source: Source, start: int) -> None:
        if source.size > QUICK_SIZE:
            may_block()
        begin = _BEGIN.match(source.read_at(start, FENCE_WINDOW))
        tail_start = max(start, source.size - FENCE_WINDOW)
        tail = source.read_at(tail_start, FENCE_WINDOW)
        end = _END.search(tail)
        if not begin:
            raise Damaged("no DATA block follows the LOCKs")
        if not end:
            raise Damaged("the file does not end with the end of its DATA block")
        self._source = source
        self._start, self._end = start + begin.end(1), tail_start + end.start()
        self._before = array("Q", [0])
        for stride in range(-(-(self._end - self._start) // STRIDE)):
            self._before.append(self._before[-1] + len(self._characters(stride)))
        count = self._before[-1]
        if count % 4:
            raise Damaged("the DATA block is not valid Base64")
        self.size = count // 4 * 3 - self._slice(max(count - 2, 0), count).count(b"=")
        self.wrapping = Wrapping(len(begin[2]) if begin[2] and begin[3] else LINE_WIDTH, begin[1])

    def read_at(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        if length <= 0:
            return b""
        data = from_base64(self._slice(offset // 3 * 4, -(-(offset + length) // 3) * 4), "the DATA block")
        if len(data) < offset % 3 + length:
            raise Damaged("the DATA block has padding before its end")
        return data[offset % 3 : offset % 3 + length]

    def _slice(self, start: int, end: int) -> bytes:
        first = bisect_right(self._before, start) - 1
        strides = range(first, bisect_left(self._before, end))
        characters = b"".join([self._characters(stride) for stride in strides])
        return characters[start - self._before[first] : end - self._before[first]]

    def _characters(self, stride: int) -> bytes:
        start = self._start + stride * STRIDE
        return self._source.read_at(start, min(STRIDE, self._end - start)).translate(None, WHITE_SPACE)


def armored(payload: Iterable[Bytes], wrapping: Wrapping) -> Iterator[bytes]:
    def lines(data: Bytes) -> bytes:
        text, width = binascii.b2a_base64(data, newline=False), wrapping.width
        return wrapping.newline.join([*(text[i : i + width] for i in range(0, len(text), width)), b""])

    yield b"-----BEGIN SAFE DATA-----" + wrapping.newline
    waiting = bytearray()
    for piece in payload:
        waiting += piece
        whole = len(waiting) - len(waiting) % (3 * wrapping.width)  # four full lines, at any width
        yield lines(waiting[:whole])
        del waiting[:whole]
    yield lines(waiting) + b"-----END SAFE DATA-----" + wrapping.newline
