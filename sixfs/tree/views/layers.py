"""The formats that a file's name says are around its content."""

from sixfs.tree.views.kinds import Kind, kind_by_name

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
