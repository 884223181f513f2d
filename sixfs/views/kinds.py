"""The table of formats. A new format is a package in `formats`, a module here, and a row below."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from formats import Source, Unsupported
from sixfs.imports import imported

if TYPE_CHECKING:
    from sixfs.views.protocol import FormatModule


@dataclass(frozen=True)
class Kind:
    module_name: str
    suffix: str
    magic: bytes
    is_folder: bool
    media_type: str
    title: str
    has_members: bool = False
    """Whether it holds whole files, which may be containers in their turn."""

    @property
    def module(self) -> "FormatModule":
        """The format's module, which is imported on first use since some formats need heavy libraries."""
        return cast("FormatModule", imported(f"sixfs.views.{self.module_name}"))

    def shown_name(self, name: str) -> str:
        """A container keeps its name, and a decoded file loses the suffix."""
        return name if self.is_folder or kind_by_name(name) is not self else name[: -len(self.suffix)]


SIXCY = Kind("sixcy", ".6cy", b".6cy", True, "application/x-6cy", "6cy archive", has_members=True)
SAFE = Kind("safe", ".safe", b"-----BEGIN SAFE", False, "application/safe", "SAFE encrypted file")
SLZ = Kind("slz", ".slz", b"\xfe\xdc\xba\x98", False, "application/x-slz", "Streaming-LZMA file")
NTCF = Kind("ntcf", ".ntcf", b"NTCF", True, "application/vnd.ntcf", "NTCF telemetry table")
KINDS = (SIXCY, SAFE, SLZ, NTCF)

_BY_SUFFIX = {kind.suffix[1:]: kind for kind in KINDS}


def kind_by_name(name: str) -> Kind | None:
    """Suffixes match in any letter case, but only after a stem that could itself be a name."""
    stem, _, suffix = name.rpartition(".")
    return None if stem in ("", ".", "..") else _BY_SUFFIX.get(suffix.lower())


def recognise(source: Source, name: str) -> Kind:
    """Find a file's format by its magic bytes.

    Failing that, its name decides, so that a damaged file gets its own format's diagnosis.
    """
    start = source.read_at(0, max(len(kind.magic) for kind in KINDS))
    kind = next((kind for kind in KINDS if start.startswith(kind.magic)), None) or kind_by_name(name)
    if kind is None:
        raise Unsupported(f"not in any of the formats {', '.join(kind.suffix for kind in KINDS)}")
    return kind
