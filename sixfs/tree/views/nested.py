"""Containers inside containers. Decoded content is a `Source`, so each layer simply reads the last."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Generic, TypeVar

from formats import FormatError, Source
from formats.blocking import Lock, may_block
from formats.names import named_apart
from formats.safe import Keyring
from sixfs.tree.views.content import Content, Directory, File
from sixfs.tree.views.kinds import kind_by_name
from sixfs.tree.views.layers import MAX_DEPTH, Layers, is_folder, peeled
from sixfs.tree.views.protocol import Context

T = TypeVar("T")


class Once(Generic[T]):
    """A slow result, worked out when it is first needed. Damage is remembered too."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._lock = Lock()  # so that all who wait share one run
        self._error: FormatError | None = None
        self.known: T | None = None

    def __call__(self) -> T:
        if self.known is None:
            with self._lock:
                if self._error:
                    raise type(self._error)(*self._error.args)
                if self.known is None:
                    may_block()
                    try:
                        self.known = self._work()
                    except FormatError as error:
                        self._error = type(error)(*error.args)
                        raise
        return self.known


def unwrap(
    source: Source, layers: Layers, context: Context, depth: int | None, outer: Keyring | None = None
) -> File | Directory:
    """Decode `source` through each of `layers`, and return what is inside.

    With a `depth`, the containers among an archive's members are opened too, down to that many layers in all.
    The first layer opens with the `outer` keyring, if that is given.
    """
    content = layers[0].module.view(source, replace(context, keyring=outer) if outer else context)
    for kind in layers[1:]:
        assert isinstance(content, File)
        content = kind.module.view(content.open(), context)
    if isinstance(content, Directory) and layers[-1].has_members and depth is not None:
        return _Opening(content, context, depth - len(layers))
    return content


class _Wrapper(Content):
    def __init__(self, outer: Content) -> None:
        self._outer = outer

    @property
    def mode(self) -> int | None:
        return self._outer.mode

    @property
    def mtime_ns(self) -> int | None:
        return self._outer.mtime_ns


class _Opening(_Wrapper, Directory):
    """A folder of an archive, with the containers in it opened."""

    def __init__(self, folder: Directory, context: Context, depth: int) -> None:
        super().__init__(folder)
        self._folder, self._context, self._depth = folder, context, depth
        self._members = Once(self._name_members)

    def lookup(self, name: str) -> Content | None:
        return self._members().get(name)

    def entries(self) -> Iterable[tuple[str, Content]]:
        return self._members().items()

    def unlock(self) -> None:
        self._folder.unlock()

    def is_current(self) -> bool:
        return self._folder.is_current()

    def _name_members(self) -> dict[str, Content]:
        return named_apart(self._opened(*entry) for entry in self._folder.entries())

    def _opened(self, name: str, content: Content) -> tuple[str, Content]:
        if isinstance(content, Directory):
            return name, _Opening(content, self._context, self._depth)
        if not isinstance(content, File) or not kind_by_name(name):
            return name, content
        shown, layers = peeled(name, self._depth)
        if not is_folder(layers) and kind_by_name(shown):
            self._context.warn(f"{shown} is not opened: it is nested past the limit of {MAX_DEPTH} layers")
        if not layers:
            return name, content
        inner = Once(lambda: unwrap(content.open(), layers, self._context, self._depth))
        return shown, (_NestedFolder if is_folder(layers) else _NestedFile)(content, inner)


class _NestedFile(_Wrapper, File):
    def __init__(self, outer: File, inner: Once[File | Directory]) -> None:
        super().__init__(outer)
        self._inner = inner

    def size(self) -> int:
        return self._file().size()

    def known_size(self) -> int | None:
        return self._file().known_size() if self._inner.known else None

    def open(self) -> Source:
        return self._file().open()

    def _file(self) -> File:
        inner = self._inner()
        assert isinstance(inner, File)
        return inner


class _NestedFolder(_Wrapper, Directory):
    def __init__(self, outer: File, inner: Once[File | Directory]) -> None:
        super().__init__(outer)
        self._inner = inner

    @property
    def mode(self) -> int | None:
        return None

    def lookup(self, name: str) -> Content | None:
        return self._folder().lookup(name)

    def entries(self) -> Iterable[tuple[str, Content]]:
        return self._folder().entries()

    def _folder(self) -> Directory:
        inner = self._inner()
        assert isinstance(inner, Directory)
        return inner
