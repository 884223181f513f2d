"""The reference's files, and files put together from the specification without our writer."""

import hashlib
import json
import lzma
import random
import struct

from blake3 import blake3

from formats import BytesSource, slz
from formats.slz.trailer import parity_of
from formats.source import chunks
from tests.programs import DATA

SAMPLES = DATA / "slz"
MANIFEST = json.loads((SAMPLES / "manifest.json").read_text())
WRONG_HASH = DATA / "slz-damaged" / "x86_wrong_hash.slz"
HEADER = bytes.fromhex("fedcba9801005d00")
MIB = 1 << 20


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def read(file, **options):
    with slz.open(BytesSource(file) if isinstance(file, bytes) else file, **options) as reader:
        return b"".join(chunks(reader))


def stream(content, *prefilters, **options):
    settings = {"id": lzma.FILTER_LZMA1, "preset": 0, "dict_size": 1 << 16} | options
    return lzma.compress(content, lzma.FORMAT_RAW, filters=[*prefilters, settings])


def framed(streams, content, *, header=HEADER, size=None):
    digest = blake3(content).digest()
    blocks = b"".join(struct.pack("<Q", len(one)) + one for one in streams)
    return (
        header
        + blocks
        + struct.pack("<QQ", 0, len(content) if size is None else size)
        + digest
        + parity_of(digest)
    )


def built(content, block_size=None):
    step = block_size or len(content) or 1
    return framed([stream(content[at : at + step]) for at in range(0, len(content), step)], content)


def streams_of(file):
    at, found = 9 if file[5] == 1 else 8, []
    while size := struct.unpack_from("<Q", file, at)[0]:
        found.append(file[at + 8 : at + 8 + size])
        at += 8 + size
    return found


def changed(file, at, replacement):
    at %= len(file)
    return file[:at] + replacement + file[at + len(replacement) :]


def records(size):
    """Quick to compress, and different in every 4 KiB."""
    return b"".join((b"record %08d\n" % number) * 256 for number in range(size // 4096 + 1))[:size]


def machine_code(size):
    """Dense in the branch instructions of every architecture that has a prefilter."""
    common = bytes.fromhex("e8e900ffebf0f8949097b0407f484b01ef176780031011121316501400000000")
    return bytes(random.Random(size).choices(common + bytes(range(0, 256, 7)), k=size))
