"""One block (section 4.1): a prefilter, then raw LZMA with an end marker.

liblzma, through the standard library, does all that it can. pylzma's LZMA SDK does the rest: lc + lp
above 4, and the ARM64 and RISC-V prefilters.
"""

import lzma
import struct
from collections.abc import Iterable, Iterator
from typing import Any

from formats.errors import Damaged, LimitExceeded
from formats.slz.header import MIN_DICTIONARY, Header
from formats.slz.prefilters import filtered, sdk

PIECE_SIZE = 1 << 20
LIBLZMA_MAX_LC_LP = 4
LIBLZMA_PREFILTERS = {
    "delta": lzma.FILTER_DELTA,
    "x86": lzma.FILTER_X86,
    "arm": lzma.FILTER_ARM,
    "armthumb": lzma.FILTER_ARMTHUMB,
    "sparc": lzma.FILTER_SPARC,
    "powerpc": lzma.FILTER_POWERPC,
    "ia64": lzma.FILTER_IA64,
}
SDK_PROPERTIES = struct.Struct("<BI")
SDK_PROBE = b"\xa5" * 64

CORRUPT = "its LZMA data is corrupt"
NO_END_MARKER = "its LZMA data has no end marker"
PAST_END_MARKER = "it has bytes after its LZMA end marker"


def window_for(header: Header, size: int) -> int:
    """The dictionary that `size` bytes of content can use. Codecs reserve all that they are told."""
    return min(header.dictionary, max(size, MIN_DICTIONARY))


def decode(packed: Iterable[bytes], header: Header, window: int) -> Iterator[bytes]:
    """A block's content, in pieces of about `PIECE_SIZE` at most."""
    try:
        if _needs_sdk(header):
            yield from filtered(_sdk_decode(packed, header, window), header, encode=False)
        elif header.prefilter in LIBLZMA_PREFILTERS:
            yield from _liblzma_decode(packed, [_prefilter(header), _lzma(header, window)])
        else:
            yield from filtered(_liblzma_decode(packed, [_lzma(header, window)]), header, encode=False)
    except MemoryError:
        raise LimitExceeded(f"there is not enough memory for a dictionary of {window:,} bytes") from None


def encode(content: Iterable[bytes], header: Header, window: int, preset: int) -> Iterator[bytes]:
    """A block's LZMA stream. `preset` is one of `lzma`'s, and sets only how hard to search."""
    options = _lzma(header, window) | {"preset": preset}
    if _needs_sdk(header):
        yield _sdk_encode(b"".join(filtered(content, header, encode=True)), header, window, preset)
    elif header.prefilter in LIBLZMA_PREFILTERS:
        yield from _liblzma_encode(content, [_prefilter(header), options])
    else:
        yield from _liblzma_encode(filtered(content, header, encode=True), [options])


def _needs_sdk(header: Header) -> bool:
    return header.lc + header.lp > LIBLZMA_MAX_LC_LP


def _prefilter(header: Header) -> dict[str, Any]:
    distance = {"dist": header.distance} if header.prefilter == "delta" else {}
    return {"id": LIBLZMA_PREFILTERS[header.prefilter], **distance}


def _lzma(header: Header, window: int) -> dict[str, Any]:
    return {"id": lzma.FILTER_LZMA1, "lc": header.lc, "lp": header.lp, "pb": header.pb, "dict_size": window}


def _liblzma_decode(packed: Iterable[bytes], filters: list[dict[str, Any]]) -> Iterator[bytes]:
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
    packed = iter(packed)
    while not decoder.eof:
        data = next(packed, None) if decoder.needs_input else b""
        if data is None:
            raise Damaged(NO_END_MARKER)
        try:
            yield decoder.decompress(data, PIECE_SIZE)
        except lzma.LZMAError:
            raise Damaged(CORRUPT) from None
    if decoder.unused_data or next(packed, None):
        raise Damaged(PAST_END_MARKER)


def _liblzma_encode(content: Iterable[bytes], filters: list[dict[str, Any]]) -> Iterator[bytes]:
    encoder = lzma.LZMACompressor(lzma.FORMAT_RAW, filters=filters)
    yield from map(encoder.compress, content)
    yield encoder.flush()


def _sdk_decode(packed: Iterable[bytes], header: Header, window: int) -> Iterator[bytes]:
    decoder = sdk().decompressobj()

    def step(data: bytes) -> bytes:
        try:
            return bytes(decoder.decompress(data, PIECE_SIZE))
        except (TypeError, ValueError):
            raise Damaged(CORRUPT) from None

    try:
        decoder.decompress(SDK_PROPERTIES.pack(header.properties, window))
    except TypeError:  # the properties are valid, so this is the allocation
        raise MemoryError from None
    fruitless = 0
    for data in packed:
        fruitless += 1
        piece = step(data)
        while piece:
            fruitless = 0
            yield piece
            piece = step(b"")
        if fruitless > 2:  # pylzma would hoard all that follows the end marker
            raise Damaged(PAST_END_MARKER)
    # pylzma does not report the end marker, but only a decoder that has met it ignores further input.
    if step(SDK_PROBE):
        raise Damaged(NO_END_MARKER)


def _sdk_encode(content: bytes, header: Header, window: int, preset: int) -> bytes:
    packed: bytes = sdk().compress(
        content,
        dictionary=min(window - 1, (1 << 27) - 1).bit_length(),  # an exponent, and pylzma's largest is 27
        literalContextBits=header.lc,
        literalPosBits=header.lp,
        posBits=header.pb,
        algorithm=int(preset > 3),
        fastBytes=273 if preset & lzma.PRESET_EXTREME else 64,
        eos=1,
        multithreading=0,
    )
    return packed[SDK_PROPERTIES.size :]
