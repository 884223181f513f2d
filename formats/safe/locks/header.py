"""The text at the start of a file: CONFIG, if any, and the LOCKs (section 6)."""

import codecs
import re
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Self

from formats.blocking import may_block
from formats.errors import Damaged, FormatError, LimitExceeded, Unsupported
from formats.safe import text
from formats.safe.config import Config
from formats.safe.locks.keywrap import Lock
from formats.safe.locks.steps import OlderVersion
from formats.source import Source

MAX_HEADER_SIZE = 4 << 20
MAX_CONFIG_SIZE = 64 << 10
MAX_LOCKS = 1024
FIRST_READ = 4096
LONGEST_FENCE = 256

_BEGIN = re.compile(rb"(?:[ \t]*\r?\n){0,16}-----BEGIN SAFE ([A-Z-]{1,32}?)-----[ \t]*\r?\n")
_END = {kind: re.compile(rb"\n-----END SAFE %b-----[ \t]*\r?\n" % kind) for kind in (b"CONFIG", b"LOCK")}
_PLAIN_BLOCK = rb"(-----BEGIN SAFE %b-----\n(?:[ 0-9A-Za-z+/=][ -~]*+\n)++-----END SAFE %b-----\n)"
_USUAL = re.compile(_PLAIN_BLOCK % (b"CONFIG", b"CONFIG") + _PLAIN_BLOCK % (b"LOCK", b"LOCK"))
"""CONFIG and one LOCK, with no unusual white space. One match then does for the whole of the parse."""
_BYTE_ORDER_MARKS = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_NOT_TEXT = re.compile(rb"[^\x20-\x7e\t\r\n]")


@dataclass(frozen=True)
class Header:
    """The blocks are kept as they were written, since a save must give them back byte for byte."""

    config: Config
    config_block: bytes
    lock_blocks: tuple[bytes, ...]
    text: bytes = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", b"".join((self.config_block, *self.lock_blocks)))

    @classmethod
    @cache
    def without_locks(cls, config: Config) -> Self:
        config.check_writable()
        return cls(config, _config_block(config), ())

    def for_size(self, size: int) -> "Header":
        """The same LOCKs fit either encoding, since Data-Encoding is no encryption parameter."""
        config = self.config.for_size(size)
        if config is self.config:
            return self
        return Header(config, _config_block(config), self.lock_blocks)

    @property
    def is_small(self) -> bool:
        """Whether one like it can be kept in memory for every file of a large tree."""
        return len(self.text) <= FIRST_READ // 2

    @cached_property
    def locks(self) -> tuple[Lock | FormatError, ...]:
        """Parse the LOCKs.

        An unusable one is given as its error, since the others still count (section 7.1).
        """
        return tuple(map(self._parse_lock, self.lock_blocks))

    def _parse_lock(self, block: bytes) -> Lock | FormatError:
        try:
            return Lock.parse(block, self.config)
        except FormatError as error:
            return error.with_traceback(None)


@dataclass(frozen=True)
class Envelope:
    """Who can open a file: a header, and the CEK that its LOCKs wrap."""

    header: Header
    cek: bytes = field(repr=False)


def read_header(source: Source) -> Header:
    length = FIRST_READ
    while (header := _parse(source.read_at(0, length), is_all=length >= source.size)) is None:
        if length >= MAX_HEADER_SIZE:
            raise LimitExceeded(f"the header is over the limit of {MAX_HEADER_SIZE >> 20} MiB")
        may_block()
        length *= 4
    return header


def _parse(data: bytes, *, is_all: bool) -> Header | None:
    """Parse the header at the start of `data`. The result is None if it may go on past the end."""
    if (usual := _USUAL.match(data, 0, FIRST_READ // 2)) and not _BEGIN.match(data, usual.end()):
        return Header(*_parse_config(usual[1]), (usual[2],))
    config_block = b""
    lock_blocks: list[bytes] = []
    position = 0
    while (begin := _BEGIN.match(data, position)) and begin[1] != b"DATA":
        kind = begin[1]
        if kind == b"UNLOCK":
            raise OlderVersion.having("UNLOCK blocks")
        if kind not in _END:
            raise Unsupported(f"unknown block SAFE {kind.decode()}")
        end = _END[kind].search(data, begin.end() - 1)
        if _NOT_TEXT.search(data, position, end.end() if end else len(data)):
            raise Damaged(f"a {kind.decode()} block has no end, or holds bytes that are not ASCII text")
        if end is None:
            if is_all:
                raise Damaged(f"the file ends inside a {kind.decode()} block")
            return None
        if kind == b"LOCK":
            lock_blocks.append(data[position : end.end()])
        elif position == 0:
            config_block = data[: end.end()]
        else:
            raise Damaged("CONFIG is not the first block")
        if len(lock_blocks) > MAX_LOCKS:
            raise LimitExceeded(f"the LOCKs are over the limit of {MAX_LOCKS}")
        position = end.end()
    if not is_all and position + LONGEST_FENCE > len(data):
        return None
    if data.startswith(_BYTE_ORDER_MARKS):
        raise Damaged("it starts with a byte-order mark, which SAFE forbids; save it again as plain ASCII")
    if not lock_blocks:
        raise Damaged("there is no LOCK" if begin or config_block else "not a SAFE file")
    if len(config_block) > MAX_CONFIG_SIZE:
        raise LimitExceeded(f"CONFIG is over the limit of {MAX_CONFIG_SIZE >> 10} KiB")
    config, config_block = _parse_config(config_block)
    if begin and config.data_encoding != "armored":
        raise Damaged(f"the data is armored, but CONFIG says {config.data_encoding}")
    return Header(config, config_block, tuple(lock_blocks))


def _config_block(config: Config) -> bytes:
    lines = [f"{name}: {value}" for name, value in config.fields()]
    return text.fenced("CONFIG", lines) if lines else b""


@lru_cache(maxsize=16)
def _parse_config(block: bytes) -> tuple[Config, bytes]:
    """The block comes back too, so that all files with the same one share it."""
    fields = text.fields(text.inner_lines(block))
    if any(name == "Key-Hash" for name, _ in fields):
        raise OlderVersion.having("a Key-Hash for its key ids")
    return Config.parse(fields), block
