"""What can be wrong with a file. A message gives the cause; the caller knows the file's name."""

import os


class FormatError(Exception):
    """The base of every error that the content of a file or a question can cause."""


class Damaged(FormatError):
    """The bytes break their format's rules, or fail a checksum, hash or tag."""


class Unsupported(FormatError):
    """The file needs a version, codec or algorithm that this library lacks."""


class Locked(FormatError):
    """None of the given keys or passphrases opens the file."""


class LimitExceeded(FormatError):
    """The file asks for more memory or work than the library's limits allow."""


class InvalidInput(FormatError, ValueError):
    """Something that the user supplied cannot be used: a filter, a key, a setting, a line of a log."""


class Conflict(FormatError):
    """Something else changed or created the file meanwhile. Nothing was written."""

    def __init__(self) -> None:
        super().__init__("something else changed the file while it was being edited")


def failure(code: int) -> OSError:
    """An errno with its usual words."""
    return OSError(code, os.strerror(code))
