"""The ceilings of section 14, lowered where the draft's would let one segment fill the memory.

A writer stays within these, so that what it writes can be read.
"""

from formats.errors import LimitExceeded

MAX_COLUMNS = 4096
MAX_NAME_SIZE = 4096
MAX_FOOTER_SIZE = 64 << 20
MAX_CHUNKS = 1 << 19
"""Segments times columns, in one file."""

MAX_SEGMENT_ROWS = 1 << 22
MAX_SEGMENT_CELLS = 1 << 25
"""Rows times columns, in one segment."""
MAX_CELLS_PER_BYTE = 4096
"""In a file of more than `MAX_SEGMENT_CELLS` cells. Constant columns of 65,536 rows reach about 1,000."""
MAX_SEGMENT_SIZE = 256 << 20
"""The decoded columns of one segment that a question needs at once."""

MAX_CHUNK_SIZE = 128 << 20
"""A chunk or an index, stored or decompressed."""
MAX_RATIO = 256
RATIO_FREE_SIZE = 16 << 20
"""Chunks up to this size are read at any ratio, since the reference writer exceeds its own cap."""
MAX_EXPANDED_SIZE = 1 << 30
"""The text of one chunk, with every repeated value written out."""
MAX_VALUE_SIZE = 16 << 20
MAX_ROW_SIZE = 32 << 20


def check_limit(amount: int, limit: int, what: str) -> int:
    """`amount`, if it is allowed. `what` names its unit, as in "rows in a segment"."""
    if amount > limit:
        raise LimitExceeded(f"{amount:,} {what}, over the limit of {limit:,}")
    return amount
