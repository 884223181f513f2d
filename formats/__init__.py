"""Readers and writers for .6cy, SAFE, .slz and NTCF: plain synchronous Python.

Each format is a package with the same three functions: `open` reads a path or a `Source`, `create`
writes a path or a binary file, and `info` describes a file without a key.
"""

from formats.errors import Damaged, FormatError, InvalidInput, LimitExceeded, Locked, Unsupported
from formats.source import BytesSource, FileSource, Source

__all__ = [
    "BytesSource",
    "Damaged",
    "FileSource",
    "FormatError",
    "InvalidInput",
    "LimitExceeded",
    "Locked",
    "Source",
    "Unsupported",
]
