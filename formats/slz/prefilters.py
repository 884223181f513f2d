"""The LZMA SDK's prefilters, as streams, for the cases that the standard library refuses.

pylzma's own functions take a whole block, which may be the whole file. The C functions under them take
a position and say how far they got, so they are called directly.
"""

import ctypes
from collections.abc import Iterable, Iterator
from typing import Any

from formats.errors import Unsupported
from formats.slz.header import MAX_DISTANCE, Header

BRANCH_CONVERTERS = {
    "x86": "z7_BranchConvSt_X86",
    "arm": "z7_BranchConv_ARM",
    "armthumb": "z7_BranchConv_ARMT",
    "arm64": "z7_BranchConv_ARM64",
    "sparc": "z7_BranchConv_SPARC",
    "powerpc": "z7_BranchConv_PPC",
    "ia64": "z7_BranchConv_IA64",
    "riscv": "z7_BranchConv_RISCV",
}


def sdk() -> Any:
    """Import pylzma. Few files need it, so a build that does not load fails only those."""
    try:
        import pylzma
    except ImportError as error:
        raise Unsupported(f"its settings need pylzma, which cannot be loaded: {error}") from None
    return pylzma


def filtered(pieces: Iterable[bytes], header: Header, *, encode: bool) -> Iterable[bytes]:
    """One block, given in pieces of any size, with its prefilter applied or undone."""
    if header.prefilter == "none":
        return pieces
    if header.prefilter == "delta":
        return _delta(pieces, header.distance, _function("Delta_Encode" if encode else "Delta_Decode"))
    convert = _function(BRANCH_CONVERTERS[header.prefilter] + ("_Enc" if encode else "_Dec"))
    return _branches(pieces, convert, has_state=header.prefilter == "x86")


def _function(name: str) -> Any:
    try:
        return ctypes.CDLL(sdk().__file__)[name]
    except AttributeError:
        raise Unsupported(f"the prefilter needs {name}, which this build of pylzma lacks") from None


def _delta(pieces: Iterable[bytes], distance: int, convert: Any) -> Iterator[bytes]:
    convert.restype = None
    history = ctypes.create_string_buffer(MAX_DISTANCE)
    for piece in pieces:
        data = bytearray(piece)
        if data:
            convert(history, ctypes.c_uint(distance), _pointer(data), ctypes.c_size_t(len(data)))
            yield bytes(data)


def _branches(pieces: Iterable[bytes], convert: Any, *, has_state: bool) -> Iterator[bytes]:
    convert.restype = ctypes.c_void_p
    state = [ctypes.byref(ctypes.c_uint32(0))] if has_state else []
    position = 0
    data = bytearray()  # between pieces, the few bytes that may be the start of an instruction
    for piece in pieces:
        data += piece
        if data:
            start = _pointer(data)
            done = convert(start, ctypes.c_size_t(len(data)), ctypes.c_uint32(position), *state) - start.value
            yield bytes(memoryview(data)[:done])
            data = data[done:]
            position += done
    yield bytes(data)


def _pointer(data: bytearray) -> ctypes.c_void_p:
    return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(data)))
