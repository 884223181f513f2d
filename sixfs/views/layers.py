"""The formats that a file's name says are around its content."""

from dataclasses import replace
from typing import TYPE_CHECKING

from formats import Locked, Source
from sixfs.views.content import Directory, File
from sixfs.views.kinds import SAFE, Kind, kind_by_name

if TYPE_CHECKING:
    from formats.safe import Keyring
    from sixfs.views.protocol import Context

MAX_DEPTH = 6

Layers = tuple[Kind, ...]
"""Outermost first."""


def peeled(name: str, depth: int) -> tuple[str, Layers]:
    """Return the name that a file is shown under when up to `depth` layers are opened, and those layers.

    At depth 2, `log.slz.safe` gives `log` and (SAFE, SLZ). At depth 1, it gives `log.slz` and (SAFE,).
    """
    layers: Layers = ()
    while len(layers) < depth and (kind := kind_by_name(name)):
        layers += (kind,)
        if kind.is_folder:
            break
        name = name[: -len(kind.suffix)]
    return name, layers


def unwrap(
    source: Source, layers: Layers, context: "Context", outer: "Keyring | None" = None
) -> File | Directory:
    """Decode `source` through each of `layers`. The first opens with the `outer` keyring, if given."""
    content = layers[0].module.view(source, replace(context, keyring=outer) if outer else context)
    for kind in layers[1:]:
        assert isinstance(content, File)
        content = kind.module.view(content.open(), context)
    return content


def is_folder(layers: Layers) -> bool:
    return bool(layers) and layers[-1].is_folder


def require_safe(layers: Layers) -> None:
    """Where a trusted sender is required, only a SAFE file can have one."""
    if layers[:1] != (SAFE,):
        raise Locked("no trusted sender locked it: it is not a SAFE file")
