"""How segments are written."""

from dataclasses import dataclass
from typing import Self

from formats.errors import InvalidInput
from formats.ntcf.layout import Codec

CODECS = {codec.name.lower(): codec for codec in Codec}
ZSTD_LEVEL = 3
MAX_ZSTD_LEVEL = 22
SEGMENT_ROWS = 1 << 16
MAX_SEGMENT_ROWS = 1 << 17
"""With more rows, a table of constant columns would pass the reader's limit on values for each byte."""


@dataclass(frozen=True)
class Settings:
    codec: Codec
    level: int
    segment_rows: int
    inverted: bool
    source_type: str | None

    @classmethod
    def checked(
        cls, codec: str, level: int, segment_rows: int, inverted: bool, source_type: str | None
    ) -> Self:
        if codec not in CODECS:
            raise InvalidInput(f"the codec must be one of {', '.join(CODECS)}, not {codec!r}")
        if not 1 <= level <= MAX_ZSTD_LEVEL:
            raise InvalidInput(f"the level must be from 1 to {MAX_ZSTD_LEVEL}, not {level}")
        if not 1 <= segment_rows <= MAX_SEGMENT_ROWS:
            raise InvalidInput(
                f"a segment must have from 1 to {MAX_SEGMENT_ROWS:,} rows, not {segment_rows:,}"
            )
        return cls(CODECS[codec], level, segment_rows, inverted, source_type)
