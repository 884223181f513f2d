"""How a command fails: with a message that names the file and the cause, and an exit code."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from formats import FormatError, InvalidInput, Locked
from formats.paths import StrPath
from formats.remote.urls import shown

FAILED = 1
BAD_USAGE = 2
NO_KEY = 3
DAMAGED = 4


class Failure(Exception):
    """The command prints a line for each of `details` and then this message, and exits with `code`."""

    def __init__(self, message: str, code: int = FAILED, details: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.code = code
        self.details = details


@contextmanager
def about(file: StrPath) -> Iterator[None]:
    """Turn what goes wrong inside into a `Failure` that names `file`, unless that is empty."""
    name = f"{shown(os.fspath(file))}: " if file else ""
    try:
        yield
    except BrokenPipeError:
        raise
    except FileExistsError:
        raise Failure(f"{name}already exists; choose another name, or replace it with --force") from None
    except OSError as error:
        raise Failure(f"{name}{error.strerror or error}") from error
    except Locked as error:
        raise Failure(f"{name}{error}", NO_KEY) from error
    except InvalidInput as error:
        raise Failure(f"{name}{error}") from error
    except FormatError as error:
        raise Failure(f"{name}{error}", DAMAGED) from error
