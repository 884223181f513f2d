"""How an archive is packed."""

from dataclasses import dataclass

from formats.errors import InvalidInput
from formats.paths import StrPath
from formats.sixcy import limits
from formats.sixcy.codecs import Codec
from formats.sixcy.plugins import registry

BLOCK_SIZES = range(1 << 10, limits.BLOCK.free + 1)
PLUGIN_LEVELS = range(-(1 << 31), 1 << 31)


@dataclass(frozen=True, kw_only=True)
class Settings:
    codec: str | None = None
    """zstd, lz4, brotli, lzma or none; zstd unless there is a plugin."""
    plugin: StrPath | None = None
    """A shared library whose codec is used."""
    level: int | None = None
    chunk_size: int = 1 << 20
    solid: bool = False
    """Whether files smaller than a chunk share blocks."""
    solid_size: int = 4 << 20
    dedup: bool = True

    def __post_init__(self) -> None:
        for what, size in (("chunk size", self.chunk_size), ("solid block size", self.solid_size)):
            if size not in BLOCK_SIZES:
                raise InvalidInput(f"the {what} must be from 1 KiB to {BLOCK_SIZES[-1] >> 20} MiB")
        if self.codec and self.plugin:
            raise InvalidInput("give a codec or a plugin, not both")
        self.compression()

    def compression(self) -> tuple[Codec, int]:
        """The codec and its level."""
        codecs = {codec.name: codec for codec in registry([self.plugin] if self.plugin else []).values()}
        name = list(codecs)[-1] if self.plugin else self.codec or "zstd"
        if (codec := codecs.get(name)) is None:
            raise InvalidInput(f"there is no codec {name!r}; choose from {', '.join(codecs)}")
        level = codec.default_level if self.level is None else self.level
        levels = codec.levels or PLUGIN_LEVELS
        if level not in levels:
            raise InvalidInput(f"the level of {name} must be from {levels[0]} to {levels[-1]}")
        return codec, level
