"""Any bytes as a .slz file: they give one of our errors, or content that has the trailer's hash."""

import io
import lzma
import struct
from contextlib import suppress

from blake3 import blake3

from formats import BytesSource, FormatError, slz
from formats.slz.header import readings
from formats.slz.layout import TAIL_SIZE
from formats.slz.trailer import Trailer
from formats.source import chunks
from tests.formats.slz.samples import HEADER, built, framed, machine_code, stream

MAX_CONTENT = 1 << 22


def seeds() -> list[bytes]:
    code = machine_code(120)
    delta = stream(code, {"id": lzma.FILTER_DELTA, "dist": 4}, lc=2, pb=0)
    return [
        built(b""),
        built(code, 50),
        built(bytes(70_000)),
        framed([delta], code, header=HEADER[:5] + bytes([1, 3, 2, 0])),
        *(_written(code, prefilter, lc) for prefilter in ("x86", "arm64", "riscv") for lc in (2, 8)),
    ]


def _written(content: bytes, prefilter: str, lc: int) -> bytes:
    out = io.BytesIO()
    with slz.create(out, settings=slz.Settings(level=0, prefilter=prefilter, lc=lc)) as writer:
        writer.write(content)
    return out.getvalue()


def exercise(data: bytes) -> None:
    for file in (data, _reframed(data)):
        with suppress(FormatError):
            _read(file)


def _reframed(data: bytes) -> bytes:
    """Everything after the header as one block under a well-formed trailer, so that it reaches the codecs."""
    with suppress(FormatError):
        start = len(bytes(readings(data)[0]))
        packed = data[start + 8 : -TAIL_SIZE] or b"\0"
        trailer = Trailer.of(min(len(packed) * 4096, MAX_CONTENT), bytes(32))
        return data[:start] + struct.pack("<Q", len(packed)) + packed + bytes(8) + bytes(trailer)
    return data


def _read(file: bytes) -> None:
    with slz.open(BytesSource(file)) as reader:
        if reader.size <= MAX_CONTENT:
            content = b"".join(chunks(reader))
            facts = slz.info(BytesSource(file))
            assert (len(content), blake3(content).hexdigest()) == (facts["size"], facts["blake3"])
