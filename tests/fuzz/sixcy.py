""".6cy archives, down to the folder that a mount would show.

An input is an archive without its INDEX, `SEPARATOR`, and the INDEX as bare JSON. It is tried as it stands,
with its CRC32s repaired, and with the JSON made into a valid INDEX block.
"""

import io
import json
import os
import re
import struct
from contextlib import suppress

from blake3 import blake3

from formats import BytesSource, FormatError, sixcy
from sixfs.views import sixcy as tree
from sixfs.views.content import Directory, File
from sixfs.views.protocol import Context
from tests.formats.sixcy.forging import Forge, blocks, index_block, index_json, with_crc, without_index

SEPARATOR = b"\n--INDEX--\n"
READ_SIZE = 4096


def seeds() -> list[bytes]:
    archives = []
    for codec in ("zstd", "lz4", "brotli", "lzma", "none"):
        stream = io.BytesIO()
        settings = sixcy.Settings(codec=codec, chunk_size=1024, solid=codec in ("zstd", "none"))
        with sixcy.create(stream, settings=settings) as writer:
            writer.add_folder("d", mode=0o755)
            writer.add("d/long", b"ab" * 1100, mode=0o644, mtime_ns=1)
            writer.add("d/\udcff", b"small" * 9)
            writer.add_symlink("link", "d/long")
        archives.append(stream.getvalue())
    odd = (
        Forge().file("../a", b"1").file("a", parent_id=2).file("a/", parent_id=1).file("", b"2", parent_id=1)
    )
    return [without_index(data) + SEPARATOR + index_json(data) for data in [*archives, bytes(odd.finish())]]


def exercise(data: bytes) -> bool:
    """Whether the repaired archive verifies."""
    body, _, text = data.partition(SEPARATOR)
    index = index_block(_with_root_hash(text))
    _explore(data)
    _explore(_repaired(body, 0))
    return _explore(_repaired(body, len(index) - 84) + index)


def _repaired(body: bytes, index_size: int) -> bytes:
    data = bytearray(body.ljust(256, b"\0"))
    struct.pack_into("<QQ", data, 28, len(data), index_size)
    end = 46 + 16 * min(data[44], 12)
    data[: end + 4] = with_crc(data[:end])
    for offset, _, _ in blocks(bytes(data)):
        data[offset : offset + 84] = with_crc(data[offset : offset + 80])
    return bytes(data)


def _with_root_hash(text: bytes) -> bytes:
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        refs = [ref for record in json.loads(text)["records"] for ref in record["block_refs"]]
        root = blake3(bytes(byte for ref in refs for byte in ref["content_hash"])).digest()
        return re.sub(rb'(?<="root_hash":)\[[^]]*]', str(list(root)).encode(), text)
    return text


def _explore(data: bytes) -> bool:
    source = BytesSource(data)
    with suppress(FormatError):
        _walk(tree.view(source, Context()))
        json.dumps(tree.describe(source, Context()))
        tree.verify(source, Context(), lambda count: None)
        return True
    return False


def _walk(folder: Directory) -> None:
    for name, node in folder.entries():
        assert name not in ("", ".", "..") and not {"/", "\0"} & set(name) and len(os.fsencode(name)) <= 255
        assert type(folder.lookup(name)) is type(node)
        if isinstance(node, Directory):
            _walk(node)
        elif isinstance(node, File):
            for offset in (0, node.size() // 2):
                with suppress(FormatError):
                    assert len(node.open().read_at(offset, READ_SIZE)) == min(READ_SIZE, node.size() - offset)
