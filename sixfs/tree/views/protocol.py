"""What a format's module is given besides the bytes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from formats.cache import Cache
from formats.safe import Keyring


@dataclass(frozen=True)
class Context:
    keyring: Keyring = field(default_factory=Keyring)
    cache: Cache = field(default_factory=Cache)
    codec_plugins: tuple[str, ...] = ()
    """Paths of .6cy codec plugins that the user named."""
    warn: Callable[[str], None] = lambda message: None
    """Tells the user something about this file that is no failure, such as that it was recovered."""
