"""One line on standard error, and an exit code."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from formats import FormatError, InvalidInput, Locked
from formats.source import StrPath
from sixfs.text import printable

FAILED = 1
BAD_USAGE = 2
NO_KEY = 3
DAMAGED = 4


class Failure(Exception):
    """Print this and exit."""

    def __init__(self, message: str, code: int = FAILED) -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def about(file: StrPath) -> Iterator[None]:
    """Turn what goes wrong inside into a `Failure` that names `file`."""
    name = os.fspath(file)
    try:
        yield
    except BrokenPipeError:
        raise
    except FileExistsError:
        raise Failure(f"{name}: already exists; choose another name, or replace it with --force") from None
    except OSError as error:
        raise Failure(f"{name}: {error.strerror or error}") from error
    except Locked as error:
        raise Failure(f"{name}: {error}", NO_KEY) from error
    except InvalidInput as error:
        raise Failure(f"{name}: {error}") from error
    except FormatError as error:
        raise Failure(f"{name}: {error}", DAMAGED) from error


def say(message: str) -> None:
    """A line for the person, apart from the command's output."""
    click.echo(f"sixfs: {printable(message)}", err=True)


def reported(work: Callable[[], object]) -> int:
    """The exit code of `work`, with any failure printed."""
    try:
        code = work()
        sys.stdout.flush()
    except Failure as failure:
        say(str(failure))
        return failure.code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_USAGE
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "sixfs"
        say(f"{' '.join(error.format_message().split()).rstrip('.')}; see '{command} --help'")
        return BAD_USAGE
    except (click.Abort, KeyboardInterrupt):
        return 128 + signal.SIGINT
    except OSError as error:  # commands name their own files, so this is standard output
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            say(f"{error.filename or 'standard output'}: {error.strerror}")
        return FAILED
    return code if isinstance(code, int) else 0
