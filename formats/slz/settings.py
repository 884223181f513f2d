"""What a writer can be asked for."""

import lzma
from dataclasses import dataclass

from formats.cache import CORES
from formats.errors import InvalidInput
from formats.slz.decoding import MAX_DICTIONARY
from formats.slz.header import MAX_DISTANCE, MAX_LC, MAX_LP, MAX_PB, MIN_DICTIONARY, PREFILTERS, Header

LEVEL_DICTIONARIES = tuple(1 << exponent for exponent in (18, 20, 21, 22, 22, 23, 23, 24, 25, 26))
"""The dictionary size of each level, as in xz."""
WORD_ALIGNED = ("arm", "arm64", "sparc", "powerpc")
MIN_DEFAULT_BLOCK_SIZE = 1 << 20
ENCODER_MEMORY = 1 << 30
"""What the default number of threads may take between them."""
ENCODER_BYTES_PER_DICTIONARY_BYTE = 12


@dataclass(frozen=True, kw_only=True)
class Settings:
    """None leaves a choice to the level and the prefilter, or when appending, to the file."""

    level: int = 6
    extreme: bool = False
    prefilter: str | None = None
    distance: int | None = None
    """Of the delta prefilter, which it implies."""
    lc: int | None = None
    lp: int | None = None
    pb: int | None = None
    dictionary: int | None = None
    block_size: int | None = None
    """Twice the dictionary by default."""
    single_block: bool = False
    threads: int | None = None

    def __post_init__(self) -> None:
        for name, least, most in (
            ("level", 0, len(LEVEL_DICTIONARIES) - 1),
            ("distance", 1, MAX_DISTANCE),
            ("lc", 0, MAX_LC),
            ("lp", 0, MAX_LP),
            ("pb", 0, MAX_PB),
            ("block_size", 1, 1 << 40),
            ("threads", 1, 256),
        ):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InvalidInput(
                    f"{name.replace('_', ' ')} must be from {least} to {most:,}, not {value:,}"
                )
        if self.prefilter not in (None, *PREFILTERS):
            raise InvalidInput(
                f"the prefilter must be one of {', '.join(PREFILTERS)}, not {self.prefilter!r}"
            )
        if self.distance is not None and self.prefilter not in (None, "delta"):
            raise InvalidInput("only the delta prefilter has a distance")
        if self.dictionary is not None and not (
            MIN_DICTIONARY <= self.dictionary <= MAX_DICTIONARY and self.dictionary.bit_count() == 1
        ):
            raise InvalidInput("the dictionary size must be a power of two from 64 KiB to 1 GiB")
        if self.single_block and self.block_size:
            raise InvalidInput("a single block has no block size")

    @property
    def preset(self) -> int:
        return self.level | (lzma.PRESET_EXTREME if self.extreme else 0)

    def header(self) -> Header:
        prefilter = self._prefilter() or "none"
        lc, lp = (2, 2) if prefilter in WORD_ALIGNED else (3, 0)  # section 3.4
        return Header(
            prefilter,
            lc if self.lc is None else self.lc,
            lp if self.lp is None else self.lp,
            2 if self.pb is None else self.pb,
            self.dictionary or LEVEL_DICTIONARIES[self.level],
            self.distance or 1,
        )

    def check_against(self, header: Header) -> None:
        """All the blocks of a file share its header, so an append cannot change what is in it."""
        for name, theirs in vars(header).items():
            ours = self._prefilter() if name == "prefilter" else getattr(self, name)
            if ours not in (None, theirs):
                raise InvalidInput(f"the file's {name} is {theirs}, and appending cannot make it {ours}")

    def window(self, header: Header) -> int:
        """How much of the header's dictionary to use. An old file's may be more than the level can afford."""
        return min(header.dictionary, self.dictionary or LEVEL_DICTIONARIES[self.level])

    def block_size_for(self, header: Header) -> int:
        return self.block_size or max(2 * self.window(header), MIN_DEFAULT_BLOCK_SIZE)

    def threads_for(self, header: Header) -> int:
        block_size = self.block_size_for(header)
        each = ENCODER_BYTES_PER_DICTIONARY_BYTE * min(self.window(header), block_size) + 2 * block_size
        return self.threads or max(1, min(CORES, ENCODER_MEMORY // each))

    def _prefilter(self) -> str | None:
        return "delta" if self.distance else self.prefilter
