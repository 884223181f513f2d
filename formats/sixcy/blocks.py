"""From a block's header to its checked plaintext (section 12.2)."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import cast

from blake3 import blake3

from formats.cache import Cache
from formats.errors import Damaged, LimitExceeded, Unsupported
from formats.sixcy import limits
from formats.sixcy.codecs import LZ4, NONE, ZSTD, Codec, Plaintext, uuid_text
from formats.sixcy.encryption import Cipher, KeySearch
from formats.sixcy.header import Header
from formats.source import Source, read_exact

QUICK_SIZE = 128 << 10
"""Up to here, unpacking and hashing take less time than handing the work to another thread."""
QUICK_CODECS = (NONE.uuid, ZSTD.uuid, LZ4.uuid)
MAX_KEY_TRIALS = 8

_one_huge_block = threading.Lock()  # bounds the memory that many readers of huge blocks take at once


class Blocks:
    def __init__(
        self,
        source: Source,
        codecs: Mapping[bytes, Codec],
        keys: KeySearch,
        samples: Callable[[], Iterable[Header]],
        cache: Cache,
    ) -> None:
        """`samples` gives blocks to try a passphrase on, lest one bad block make it look wrong."""
        self.source = source
        self.cache = cache
        self._codecs = codecs
        self._keys = keys
        self._samples = samples
        self._token = object()

    def cached(self, header: Header) -> Plaintext:
        return self.cache.get((self._token, header.offset), partial(self.decode, header))

    def at_once(self, header: Header, *, keep: bool) -> Plaintext:
        """Like `cached`, but it never waits for another thread.

        Use it for the blocks that `is_quick` accepts.
        """
        key = (self._token, header.offset)
        if (block := self.cache.peek(key)) is None:
            block = self.decode(header)
            if keep:
                self.cache.put(key, block)
        return cast(Plaintext, block)

    def prefetch(self, header: Header) -> None:
        self.cache.prefetch((self._token, header.offset), partial(self.decode, header))

    def forget(self, header: Header) -> None:
        self.cache.discard((self._token, header.offset))

    def decode(self, header: Header) -> Plaintext:
        if (codec := self._codecs.get(header.codec_uuid)) is None:
            raise unknown_codec(str(header), header.codec_uuid)
        payload = self._payload(header)
        if header.encrypted:
            if (opened := self.unlock(header).open(payload)) is None:
                raise Damaged(f"{header} fails its authentication tag")
            payload = opened
        try:
            if header.orig_size <= limits.BLOCK.free:
                data = codec.decompress(payload, header.orig_size)
            else:
                with _one_huge_block:
                    data = codec.decompress(payload, header.orig_size)
        except Damaged as error:
            raise Damaged(f"{header} is damaged: {error}") from None
        if blake3(data).digest() != header.content_hash:
            raise Damaged(f"{header} fails its BLAKE3 hash")
        return data

    def unlock(self, header: Header) -> Cipher:
        return self._keys.cipher(islice(self._trial_payloads(header), MAX_KEY_TRIALS))

    def _trial_payloads(self, first: Header) -> Iterator[bytes]:
        for header in chain([first], self._samples()):
            if header.encrypted:
                with suppress(Damaged, LimitExceeded):
                    yield self._payload(header)

    def _payload(self, header: Header) -> bytes:
        if is_quick(header) and header.end <= self.source.size:  # within every limit
            return self.source.read_at(header.payload_offset, header.comp_size)
        what = str(header)
        limits.BLOCK.check(what, max(header.orig_size, header.comp_size), header.comp_size)
        return read_exact(self.source, header.payload_offset, header.comp_size, what)


def is_quick(header: Header) -> bool:
    return max(header.orig_size, header.comp_size) <= QUICK_SIZE and header.codec_uuid in QUICK_CODECS


def unknown_codec(user: str, uuid: bytes) -> Unsupported:
    return Unsupported(f"{user} needs the unknown codec {uuid_text(uuid)} (see --codec-plugin)")
