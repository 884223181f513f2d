"""Streaming-LZMA 0.3 (.slz): one file's content as independent LZMA blocks, under one BLAKE3 hash."""

from formats.slz.files import append, create, info, open
from formats.slz.header import PREFILTERS
from formats.slz.reader import Reader
from formats.slz.settings import Settings
from formats.slz.writer import Writer

__all__ = ["PREFILTERS", "Reader", "Settings", "Writer", "append", "create", "info", "open"]
