"""Reads logs as record batches for `formats.ntcf.create`.

Bytes become `lines`; one of the parsers in `kinds` makes `fields` of text, which `parsing` does on all cores;
`inference` finds their types if no schema is given; `conversion` makes the rows.
"""

from formats.ntcf.logs.reader import Logs
from formats.ntcf.logs.report import LogError
from formats.ntcf.logs.schemas import load_schema

__all__ = ["LogError", "Logs", "load_schema"]
