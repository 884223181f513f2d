"""The functions that each format's module provides, and the context that they are given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from formats import Source
from formats.cache import Cache
from formats.safe import Keyring
from formats.source import Progress
from sixfs.views.content import Directory, File


@dataclass(frozen=True)
class Context:
    """What a format's module needs besides the file's bytes."""

    keyring: Keyring = field(default_factory=Keyring)
    cache: Cache = field(default_factory=Cache)
    codec_plugins: tuple[str, ...] = ()
    """Paths of .6cy codec plugins that the user named."""
    warn: Callable[[str], None] = lambda message: None
    """Tells the user something about this file that is no failure, such as that it was recovered."""
    note_loss: Callable[[], None] = lambda: None
    """Called after a warning which means that some of what the file held is not shown."""
    verify_late: bool = False
    """Whether bytes may be given out before a hash at the file's end has been checked."""


class FormatModule(Protocol):
    """What a format's module in this package defines."""

    def view(self, source: Source, context: Context) -> File | Directory:
        """The decoded file, or the container's root. It needs no key until a file is opened."""

    def describe(self, source: Source, context: Context) -> dict[str, Any]:
        """The facts that `sixfs info` prints, as JSON values. It needs no key."""

    def verify(self, source: Source, context: Context, progress: Progress) -> None:
        """Check every checksum, hash and tag. The progress adds up to about `source.size`."""


class ContainerModule(FormatModule, Protocol):
    """For a format that is shown as a folder."""

    def can_open_later(self, source: Source, context: Context) -> bool:
        """Whether the mount may be announced before `view` is called.

        It may if `view` would be slow, and a quick check finds no passphrase to ask for and no damage.
        """
