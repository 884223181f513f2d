"""The one walk of a tree, whatever holds it: depth first, or level by level."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

T = TypeVar("T")


def walk(top: Iterable[T], children: Callable[[T], Iterable[T]]) -> Iterator[T]:
    """Yield each of `top`, and then all that is below it. There is no recursion, so any depth will do."""
    waiting = [iter(top)]
    while waiting:
        for item in waiting[-1]:
            yield item
            if below := children(item):
                waiting.append(iter(below))
                break
        else:
            waiting.pop()


def visit(top: Iterable[T], step: Callable[[T], Iterable[T]]) -> None:
    """`step` deals with an item, and gives its children. A generator goes on once they are all dealt with."""
    for _ in walk(top, step):
        pass


def walk_by_level(top: list[T], children: Callable[[list[T]], Iterable[Iterable[T]]]) -> Iterator[T]:
    """Yield what is nearest the top first. `children` is given a whole level, so it can work in parallel."""
    yield from (level := top)
    while level:
        below, level = children(level), []
        for item in chain.from_iterable(below):
            level.append(item)
            yield item
