"""How much an archive may ask of a reader. The writer stays within all of these."""

from dataclasses import dataclass

from formats.errors import LimitExceeded

MAX_MEMBERS = 2_000_000
MAX_MEMBER_SIZE = (1 << 63) - 1
MAX_BLOCKS_A_MEMBER = 500_000
MAX_NAME_LENGTH = 65_535
MAX_RECORD_SIZE = 128 << 20
MAX_SCANNED_HEADERS = 1_000_000
MAX_BAD_HEADERS = 100_000


@dataclass(frozen=True)
class Expansion:
    """Up to `free` bytes may come from anything; more, up to `most`, only from 1/`ratio` as many."""

    free: int
    ratio: int
    most: int

    def least_stored(self, size: int) -> int:
        return 0 if size <= self.free else -(-size // self.ratio)

    def check(self, what: str, size: int, stored: int) -> None:
        if size > self.most:
            raise LimitExceeded(f"{what} unpacks to {size:,} bytes, over the limit of {self.most >> 20} MiB")
        if stored < self.least_stored(size):
            raise LimitExceeded(
                f"{what} unpacks from {stored:,} bytes to {size:,}, "
                f"over the limit of {self.ratio}:1 above {self.free >> 20} MiB"
            )


BLOCK = Expansion(free=64 << 20, ratio=1000, most=1 << 30)
INDEX = Expansion(free=32 << 20, ratio=100, most=1 << 30)
