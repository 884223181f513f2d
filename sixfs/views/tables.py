"""The files that make up `.tables`, among them tables inside SAFE and .slz files."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from formats import Source
from sixfs.text import counted
from sixfs.views.content import File
from sixfs.views.kinds import NTCF
from sixfs.views.layers import MAX_DEPTH, Layers, peeled

if TYPE_CHECKING:
    from formats.safe import Keyring
    from sixfs.views.protocol import Context

NAME = ".tables"


def layers_of(name: str) -> Layers:
    """The formats of a table with this name, outermost first, or none if it is no table."""
    layers = peeled(name, MAX_DEPTH)[1]
    return layers if layers[-1:] == (NTCF,) else ()


def decoded(source: Source, layers: Layers, context: "Context", outer: "Keyring") -> Source:
    """The table inside all but the last of `layers`. The first opens with the `outer` keyring."""
    for depth, kind in enumerate(layers[:-1]):
        file = kind.module.view(source, context if depth else replace(context, keyring=outer))
        assert isinstance(file, File)
        source = file.open_lightly()
    return source


@dataclass
class Choice:
    """Says which names are tables at some depth of decoding, and counts those that need more."""

    depth: int
    too_deep: list[str] = field(default_factory=list)

    def __call__(self, name: str) -> bool:
        layers = layers_of(name)
        if len(layers) > self.depth:
            self.too_deep.append(name)
        return 0 < len(layers) <= self.depth

    def remarks(self) -> list[str]:
        if not self.too_deep:
            return []
        tables = counted(len(self.too_deep), "table")
        return [f"left out {tables} such as {min(self.too_deep)}, which only --recursive opens"]
