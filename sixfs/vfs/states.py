"""The states of a writable file, what moves it from one to the next, and in which of them it is saved."""

from enum import Enum, auto


class _Key(Enum):
    __hash__ = object.__hash__  # Enum's own is written in Python, and every request looks these up


class State(_Key):
    CLOSED = auto()
    """Nobody has it open for writing, so it has no draft."""
    SAVED = auto()
    """It is open, and has no unsaved changes."""
    CREATED = auto()
    """It is new and still empty, and may have taken the name of an older file."""
    CHANGED = auto()
    """It has unsaved changes."""
    EMPTIED = auto()
    """It was opened with O_TRUNC, and nothing has been written yet."""
    REWRITING = auto()
    """It was emptied, and its new content may be only half there."""
    SAVING = auto()
    FAILED = auto()
    """A program was told that a save failed. The changes are kept for another try while it stays open."""
    BROKEN = auto()
    """A write failed or the mount has ended, though its program may not know. What is left is never saved."""
    REMOVED = auto()
    """It was deleted or replaced through the mount. It can be used until it is closed, and is never saved."""


class Event(_Key):
    OPEN = auto()
    """Its first user opens it."""
    OPEN_EMPTY = auto()
    """An open with O_TRUNC empties it."""
    TRUNCATE_EMPTY = auto()
    """A truncate empties it."""
    WRITE = auto()
    """A write, or any other change of size."""
    LOSE_WRITE = auto()
    SAVE = auto()
    SUCCEED = auto()
    FAIL = auto()
    POSTPONE = auto()
    """A save failed that no program had asked for."""
    REMOVE = auto()
    CLOSE = auto()
    """The last user closes it."""


class Occasion(_Key):
    """What may make a file be saved."""

    FLUSH = auto()
    """A descriptor that could write is closed. A shell's `> file` does that before its first write."""
    LAST_CLOSE = auto()
    TIMER = auto()
    DEMAND = auto()
    """An fsync, the end of a rewrite, or a rename or a truncate that needs the file on disk."""


_S, _E = State, Event

# What an event does to any open file that may yet be saved, unless that state's row says otherwise.
_USUAL = {
    _E.OPEN_EMPTY: _S.EMPTIED,
    _E.TRUNCATE_EMPTY: _S.REWRITING,
    _E.WRITE: _S.CHANGED,
    _E.LOSE_WRITE: _S.BROKEN,
    _E.SAVE: _S.SAVING,
    _E.REMOVE: _S.REMOVED,
    _E.CLOSE: _S.CLOSED,
}
_FROM_PROGRAMS = (_E.OPEN_EMPTY, _E.TRUNCATE_EMPTY, _E.WRITE, _E.LOSE_WRITE)

TRANSITIONS: dict[State, dict[Event, State]] = {
    _S.CLOSED: {_E.OPEN: _S.SAVED, _E.REMOVE: _S.REMOVED},
    _S.SAVED: _USUAL,
    _S.CREATED: _USUAL,
    _S.CHANGED: _USUAL,
    _S.FAILED: _USUAL,
    _S.EMPTIED: _USUAL | {_E.WRITE: _S.REWRITING},
    _S.REWRITING: _USUAL | {_E.WRITE: _S.REWRITING},
    _S.SAVING: {_E.SUCCEED: _S.SAVED, _E.FAIL: _S.FAILED, _E.POSTPONE: _S.CHANGED},
    _S.BROKEN: dict.fromkeys(_FROM_PROGRAMS, _S.BROKEN) | {_E.REMOVE: _S.REMOVED, _E.CLOSE: _S.CLOSED},
    _S.REMOVED: dict.fromkeys((*_FROM_PROGRAMS, _E.REMOVE, _E.CLOSE), _S.REMOVED),
}

SAVED_ON: dict[Occasion, set[State]] = {
    Occasion.FLUSH: {_S.CHANGED, _S.REWRITING, _S.FAILED},
    Occasion.TIMER: {_S.CHANGED, _S.CREATED, _S.FAILED},
    Occasion.LAST_CLOSE: {_S.CHANGED, _S.CREATED, _S.EMPTIED, _S.REWRITING},
    Occasion.DEMAND: {_S.CHANGED, _S.CREATED, _S.EMPTIED, _S.REWRITING, _S.FAILED},
}


def after(state: State, event: Event) -> State:
    """A pair that the table lacks is a bug, and raises."""
    return TRANSITIONS[state][event]
