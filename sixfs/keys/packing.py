"""Who a file that a command writes is locked to: its vault, or else the user and the recipients."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import BinaryIO

from formats import FileSource, FormatError, safe
from formats.safe import Config
from formats.safe.files import Writer
from formats.safe.locks.header import Header, read_header
from formats.safe.locks.recipients import Factor
from formats.safe.locks.steps import KDFS, HpkeStep
from sixfs.errors import BAD_USAGE, NO_KEY, Failure
from sixfs.keys.credentials import Credentials
from sixfs.keys.readers import (
    Reader,
    has_several_steps,
    hides_a_key,
    needed_together,
    needing,
    reader_for,
    readers_of,
    shut_out,
    steps_of,
)
from sixfs.keys.recipients import LockRequest, Plans
from sixfs.keys.vault import access, writing
from sixfs.keys.vault.finding import KEY_FOLDER, vault_of
from sixfs.keys.vault.locating import words_of


@contextmanager
def new_file(
    file: str | BinaryIO,
    config: Config,
    request: LockRequest,
    credentials: Credentials,
    *,
    own: bool = True,
    overwrite: bool = False,
    mode: int = 0o666,
) -> Iterator[tuple[Writer, str]]:
    """Yield the file, and who it is locked to in words. A vault keeps its key until the block ends."""
    path = file if isinstance(file, str) else None
    if path and (root := vault_of(path)):
        words = words_of(root, path)[1]
        if request != LockRequest() or not own or KEY_FOLDER in words[:1]:
            remedy = "for another reader, use 'sixfs vault add', or write the file elsewhere"
            raise Failure(f"{path}: a vault's files have its LOCK and no other; {remedy}", BAD_USAGE)
        with (
            access.writing(root, credentials) as vault,
            writing.new_file(vault, words, config, overwrite=overwrite, mode=mode) as writer,
        ):
            yield writer, f"the vault {root}"
        return
    locks, who = _locks_for(path, request, credentials, own=own)
    with safe.create(file, locks=locks, config=config, overwrite=overwrite, mode=mode) as writer:
        yield writer, who


def _locks_for(
    path: str | None, request: LockRequest, credentials: Credentials, *, own: bool
) -> tuple[list[list[Factor]], str]:
    former = _header_at(path) if path else None
    passphrases = credentials.file_passphrases([former] if former else [])
    if former and own and passphrases:
        with suppress(FormatError):
            if credentials.keyring().proves(passphrases[0], former):
                credentials.proven(passphrases[0])
    plans = request.plans(credentials, passphrases, own=own)
    if former and path:
        plans = _as_strong_as(former, plans, path, credentials)
    words = plans.in_words(credentials)
    if former and (gone := losing_access(former, plans, credentials)):
        words += f"; the file that it replaces also opened with {gone}"
    return plans.locks, words


def losing_access(header: Header, plans: Plans, credentials: Credentials) -> str:
    """Name the readers of a file for whom the plans have no LOCK. An anonymous one may well have."""
    hidden = {step.kemct for step in steps_of(header) if isinstance(step, HpkeStep) and not step.id}
    named = [reader for reader in readers_of(header) if not reader & hidden]
    kept = frozenset(reader_for(lock, header.config.hash) for lock in plans.locks)
    return credentials.known_keys(plans.request.recipients).describe(header, shut_out(named, kept))


def _as_strong_as(former: Header, plans: Plans, path: str, credentials: Credentials) -> Plans:
    """If the user's own LOCK would need only a part of what the former file needed, add the rest."""
    own = _any_kdf(reader_for(plans.own, former.config.hash))
    readers = list(map(_any_kdf, readers_of(former)))
    has_anonymous = has_several_steps(former) and hides_a_key(former)
    if not plans.own or any(reader <= own for reader in readers):
        return plans
    is_part = any(own < reader for reader in readers)
    if not (is_part or has_anonymous):
        return plans
    keyring = credentials.keyring(path)
    with suppress(FormatError):
        keyring.unlock(former)
    if len(needed := needed_together(keyring, former)) > len(plans.own):
        return replace(plans, own=needed)
    if is_part:
        needs = credentials.known_keys().describe(former)
        raise Failure(f"{path}: it opens with {needs}; give all of that, or delete the file first", NO_KEY)
    return plans


def _any_kdf(reader: Reader) -> Reader:
    return needing(KDFS[0] if isinstance(need, str) else need for need in reader)


def _header_at(path: str) -> Header | None:
    with suppress(OSError, FormatError), FileSource(path) as file:
        return read_header(file)
    return None
