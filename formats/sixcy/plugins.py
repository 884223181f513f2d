"""Codecs in shared libraries (section 13). Nothing in an archive can cause one to be loaded."""

import ctypes
import mmap
import os
from collections.abc import Iterable
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int32, c_uint8, c_uint32, c_void_p
from typing import Any

from formats.errors import Damaged, InvalidInput, Unsupported
from formats.paths import StrPath
from formats.sixcy.codecs import BUILT_IN, Codec, uuid_text

ABI_VERSION = 1
ENTRY_POINT = "sixcy_codec_register"
RESULTS = {-1: "a buffer that is too small", -2: "corrupt data", -3: "an internal error"}


class Descriptor(ctypes.Structure):
    """`SixcyCodecPlugin`. The C struct is packed, but no field needs padding."""

    _fields_ = (
        ("uuid", c_uint8 * 16),
        ("short_id", c_uint32),
        ("abi_version", c_uint32),
        ("compress", CFUNCTYPE(c_int32, c_char_p, c_uint32, c_void_p, POINTER(c_uint32), c_int32)),
        ("decompress", CFUNCTYPE(c_int32, c_char_p, c_uint32, c_void_p, POINTER(c_uint32))),
        ("compress_bound", CFUNCTYPE(c_uint32, c_uint32)),
    )


def registry(plugins: Iterable[StrPath]) -> dict[bytes, Codec]:
    """The built-in codecs and then those of `plugins`, by UUID."""
    if isinstance(plugins, str):
        raise TypeError("plugins must be a list, not one string")
    codecs = {codec.uuid: codec for codec in BUILT_IN}
    for path in dict.fromkeys(map(os.path.realpath, plugins)):  # dlopen would search for a bare name
        codec = _Plugin(path).codec()
        if codec.uuid in codecs:
            raise InvalidInput(f"the plugin {path} claims the UUID of the codec {codecs[codec.uuid].name}")
        codecs[codec.uuid] = codec
    return codecs


class _Plugin:
    def __init__(self, path: str) -> None:
        self._title = f"the plugin {path}"
        try:
            register = getattr(ctypes.CDLL(path), ENTRY_POINT)
        except OSError as error:
            cause = str(error).removeprefix(f"{path}: ")
            raise InvalidInput(f"{self._title} cannot be loaded: {cause}") from None
        except AttributeError:
            raise InvalidInput(f"{self._title} has no function {ENTRY_POINT}") from None
        register.restype = POINTER(Descriptor)
        if not (pointer := register()):
            raise InvalidInput(f"{self._title} registers no codec")
        self._abi = abi = pointer.contents
        if abi.abi_version != ABI_VERSION:
            raise Unsupported(f"{self._title} has ABI version {abi.abi_version}, not {ABI_VERSION}")
        if not (abi.compress and abi.decompress and abi.compress_bound):
            raise InvalidInput(f"{self._title} lacks one of its three functions")

    def codec(self) -> Codec:
        uuid = bytes(self._abi.uuid)
        return Codec(uuid_text(uuid), uuid, self._compress, self._pieces)

    def _compress(self, data: bytes, level: int) -> bytes:
        """Decodes again what it encoded, since a fault would otherwise show when the original is gone."""
        try:
            payload = self._call(self._abi.compress, data, self._abi.compress_bound(len(data)), level)
            if self._pieces(payload, len(data)) != [data]:
                raise Damaged(f"{self._title} does not give back what it compressed")
        except Damaged as error:
            raise InvalidInput(str(error)) from None
        return payload

    def _pieces(self, payload: bytes, size: int) -> list[bytes]:
        return [self._call(self._abi.decompress, payload, size)]

    def _call(self, function: Any, data: bytes, capacity: int, *level: int) -> bytes:
        length = c_uint32(capacity)
        with mmap.mmap(-1, capacity or 1) as output:  # takes memory only where the plugin writes
            address = ctypes.addressof(c_uint8.from_buffer(output))
            if result := function(data, len(data), address, ctypes.byref(length), *level):
                raise Damaged(f"{self._title} reports {RESULTS.get(result, f'error {result}')}")
            if length.value > capacity:
                raise Damaged(f"{self._title} reports more output than it had room for")
            return output[: length.value]
