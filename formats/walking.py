"""The one walk of a tree, whatever holds it."""

from collections.abc import Callable, Iterable, Iterator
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
