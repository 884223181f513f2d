"""IP addresses as text, brought to the 16 bytes of section 13."""

import socket

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf import arrays
from formats.ntcf.arrays import Array
from formats.ntcf.schema import IP_SIZE, IPV4_PREFIX

_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"  # no leading zero, which some programs take for octal
_IPV4 = rf"^{_OCTET}(?:\.{_OCTET}){{3}}$"
_LIKE_IPV6 = r"^[0-9a-fA-F]{0,4}:[0-9a-fA-F:.]{1,44}$"
_NO_ADDRESS = pa.scalar(None, arrays.ADDRESS)


def parse_addresses(text: Array) -> Array:
    """`arrays.ADDRESS`, with null for each of the binary values of `text` that is no address."""
    octets = np.zeros((len(text), IP_SIZE), np.uint8)
    valid = _matching(text, _IPV4)
    dotted = pc.split_pattern(text.filter(valid), ".").flatten().cast(pa.uint8())
    octets[valid, : len(IPV4_PREFIX)] = np.frombuffer(IPV4_PREFIX, np.uint8)
    octets[valid, len(IPV4_PREFIX) :] = dotted.to_numpy().reshape(-1, 4)

    rows = np.flatnonzero(_matching(text, _LIKE_IPV6))
    packed = list(map(_ipv6, text.take(rows).to_pylist()))
    rows = rows[np.fromiter(map(bool, packed), np.bool_, len(packed))]
    octets[rows] = np.frombuffer(b"".join(packed), np.uint8).reshape(-1, IP_SIZE)
    valid[rows] = True
    return pc.if_else(arrays.from_mask(valid), arrays.from_numpy(octets, arrays.ADDRESS), _NO_ADDRESS)


def _matching(text: Array, pattern: str) -> arrays.Mask:
    return arrays.to_mask(pc.match_substring_regex(text, pattern).fill_null(False))


def _ipv6(text: bytes) -> bytes:
    try:
        return socket.inet_pton(socket.AF_INET6, text.decode())
    except OSError:
        return b""
