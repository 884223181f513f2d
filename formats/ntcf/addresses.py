"""IP addresses as text, brought to the 16 bytes of section 13."""

import socket

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask, Numbers
from formats.ntcf.schema import IP_SIZE, IPV4_PREFIX

_LIKE_IPV6 = r"^[0-9a-fA-F]{0,4}:[0-9a-fA-F:.]{1,44}$"


def parse_addresses(text: Array) -> Array:
    """`arrays.ADDRESS`, with null for each of the binary values of `text` that is no address."""
    octets, valid = read_addresses(arrays.cast(text, arrays.STRING))
    if text.null_count:
        valid &= arrays.to_mask(text.is_valid())
    buffers = [arrays.from_mask(valid).buffers()[1], pa.py_buffer(octets)]
    return pa.Array.from_buffers(arrays.ADDRESS, len(text), buffers)


def read_addresses(strings: Array) -> tuple[Numbers, Mask]:
    """A row of 16 bytes for each string, and which of the strings are addresses."""
    octets, valid = np.zeros((len(strings), IP_SIZE), np.uint8), np.zeros(len(strings), np.bool_)
    rows, quads = _ipv4(strings)
    words = octets.view("<u4")
    words[rows, 2], words[rows, 3] = int.from_bytes(IPV4_PREFIX[8:], "little"), quads
    valid[rows] = True
    if len(rows) < len(strings):
        rows = np.flatnonzero(~valid)
        rows = rows[arrays.matching(arrays.take(strings, rows), _LIKE_IPV6)]
        packed = list(map(_ipv6, arrays.take(strings, rows).to_pylist()))
        rows = rows[np.fromiter(map(bool, packed), np.bool_, len(packed))]
        octets[rows] = np.frombuffer(b"".join(packed), np.uint8).reshape(-1, IP_SIZE)
        valid[rows] = True
    return octets, valid


def _ipv4(strings: Array) -> tuple[Numbers, Numbers]:
    """The positions of the dotted quads among `strings`, and the four bytes of each as one word."""
    data, offsets = arrays.bytes_of(strings), arrays.offsets_of(strings)
    offsets, digits = offsets - offsets[0], data - np.uint8(ord("0"))
    others = np.flatnonzero(digits > 9)
    firsts = np.searchsorted(others, offsets)
    rows = np.flatnonzero(np.diff(firsts) == 3)
    dots = others.take(firsts.take(rows) + np.arange(3)[:, None])
    ends = np.vstack([dots, offsets.take(rows + 1)])
    sizes = ends - np.vstack([offsets.take(rows), dots + 1])
    ones, tens, hundreds = (digits.take(ends - place, mode="clip").astype(np.int16) for place in (1, 2, 3))
    values = ones + 10 * tens * (sizes > 1) + 100 * hundreds * (sizes > 2)
    # An octet has as many digits as it needs: some programs take a leading zero for octal.
    fits = (sizes == (values > 9).view(np.int8) + (values > 99) + 1) & (values <= 255)
    good = np.flatnonzero(fits.all(axis=0) & (data.take(dots) == ord(".")).all(axis=0))
    return rows.take(good), values.T.astype(np.uint8, order="C").view("<u4").ravel().take(good)


def _ipv6(text: bytes | None) -> bytes:
    try:
        return socket.inet_pton(socket.AF_INET6, (text or b"").decode())
    except OSError:
        return b""
