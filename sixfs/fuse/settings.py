"""How a filesystem is to be served."""

from dataclasses import dataclass, field
from typing import NamedTuple

from formats.names import NAME_MAX
from sixfs.fuse.reports import Answer
from sixfs.vfs.links import LinkGuard


class Traits(NamedTuple):
    """What the store asks of the kernel. The defaults are those of a read-only one."""

    is_writable: bool = False
    keeps_own_times: bool = False
    """Whether a write's time is ours to set. That takes the kernel's writeback cache away."""
    saves_at_flush: bool = False
    """Whether a `close` has to wait for a save, so that its program hears if that fails."""
    caches_new_files: bool = True
    """Whether the kernel keeps a copy of what is written to a new file."""
    name_max: int = NAME_MAX
    has_xattrs: bool = False


@dataclass(frozen=True)
class Settings:
    source: str
    mountpoint: str
    traits: Traits
    fuse_options: frozenset[str] = frozenset()
    idle: float | None = None
    """Unmount after this many seconds with nothing open."""
    facts: dict[str, object] = field(default_factory=dict)
    """These go into the report, for `sixfs status` to show."""
    links: LinkGuard | None = None
    """A read-only mount needs no guard."""
    bars_indexers: bool = False
    guards_underlay: bool = False
    """Whether the folder under the mount loses its write bits, until somebody unmounts it."""
    answer: Answer | None = None
