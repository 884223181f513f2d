"""The archives that the reference implementation wrote, and ways to look into any archive."""

import io
import json
import random

from formats import BytesSource, sixcy
from tests.programs import DATA

FOLDER = DATA / "6cy"
MANIFEST = {entry["file"]: entry for entry in json.loads((FOLDER / "manifest.json").read_bytes())["archives"]}


def sample(name):
    return (FOLDER / f"{name}.6cy").read_bytes()


def opened(data, **options):
    return sixcy.open(BytesSource(bytes(data)), **options)


def contents(data, **options):
    archive = opened(data, **options)
    return {member.name: archive.read(member) for member in archive.members}


def packed(files, passphrase=None, **settings):
    stream = io.BytesIO()
    with sixcy.create(stream, settings=sixcy.Settings(**settings), passphrase=passphrase) as writer:
        for name, content in files.items():
            writer.add(name, content)
    return stream.getvalue()


def text(size, seed=0):
    """Bytes that compress, in which no two chunks are equal."""
    return random.Random(seed).randbytes(size // 2 + 1).hex().encode()[:size]


def flipped(data, *offsets):
    changed = bytearray(data)
    for offset in offsets:
        changed[offset] ^= 1
    return bytes(changed)


def stored(path, **options):
    """The files of a sound archive, which must pass `verify`."""
    with sixcy.open(path, **options) as archive:
        archive.verify()
        return {one.name: archive.read(one) for one in archive.members if one.type is sixcy.MemberType.FILE}
