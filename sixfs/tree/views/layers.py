"""The formats that a file's name says are around its content."""

from formats import Locked
from sixfs.tree.views.kinds import SAFE, Kind, kind_by_name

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


def is_folder(layers: Layers) -> bool:
    return bool(layers) and layers[-1].is_folder


def require_safe(layers: Layers) -> None:
    """Where a trusted sender is required, only a SAFE file can have one."""
    if layers[:1] != (SAFE,):
        raise Locked("no trusted sender locked it: it is not a SAFE file")
