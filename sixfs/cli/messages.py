"""What a command prints on standard error: one line for each note or failure."""

import os
import signal
import sys
from collections.abc import Callable

import click

from formats.remote.urls import without_secrets
from sixfs.cli.progress import print_line
from sixfs.errors import BAD_USAGE, FAILED, Failure


def say(message: str) -> None:
    """A line for the person, apart from the command's output."""
    print_line(f"sixfs: {without_secrets(message)}", err=True)


def reported(work: Callable[[], object]) -> int:
    """The exit code of `work`, with any failure printed."""
    try:
        code = work()
        sys.stdout.flush()
    except Failure as failure:
        for line in (*failure.details, str(failure)):
            say(line)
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
