"""What a passphrase can promise for a .6cy archive, whose index is neither encrypted nor authenticated."""

import os

from formats import Source
from sixfs.errors import BAD_USAGE, Failure
from sixfs.keys.credentials import Credentials


def refuse_unless_encrypted(archive: Source, credentials: Credentials) -> None:
    if credentials.file_passphrases():
        from formats.sixcy.superblock import check_encrypted

        check_encrypted(archive)


def refuse_open_index(archive: str) -> None:
    """The user has asked for a new encrypted archive, and has not given --open-index."""
    cause = "an encrypted .6cy shows its names, and hashes by which anyone can confirm a guess at a file"
    remedy = f"pack with -o {os.path.splitext(archive)[0]}.6cy.safe, which hides both, or give --open-index"
    raise Failure(f"{archive}: {cause}; {remedy}", BAD_USAGE)
