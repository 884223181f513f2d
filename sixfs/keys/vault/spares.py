"""Each file of a key folder is kept three times: twice there, and once beside this machine's pins."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from formats import BytesSource, FileSource, FormatError
from formats.paths import READABLE, Descriptor
from formats.safe.locks.header import Envelope
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader
from sixfs.keys.vault import keyfile, passphrases
from sixfs.keys.vault.keyfile import COPY, KeyFile, Label
from sixfs.keys.vault.passphrases import PassphraseFile
from sixfs.paths import make_private, own_folder

_Place = tuple[int, str]


def folder_for(key_id: str) -> Path:
    return own_folder("state") / "key-files" / key_id


def keep(key_fd: int, head: KeyFile, opened: list[PassphraseFile], *, mend: bool) -> None:
    """Bring this machine's copy up to date. With `mend`, also write again what the key folder has lost."""
    spare_fd = _spare_fd(head)
    envelopes = _envelopes(key_fd, spare_fd, head, opened)
    for name, envelope in envelopes.items():
        ours = _places(key_fd, head, name)
        contents = {place: _content(*place) for place in (*ours, *([(spare_fd, name)] if spare_fd else []))}
        is_sound = partial(_is_sound, envelope)
        if len(set(contents.values())) > 1 and (sound := next(filter(is_sound, contents.values()), None)):
            for place, content in contents.items():
                if (mend or place not in ours) and content != sound and not is_sound(content):
                    with suppress(OSError):
                        keyfile.put(*place, sound)
    if spare_fd and head.name in (names := os.listdir(spare_fd)):
        for name in set(names) - envelopes.keys():
            with suppress(OSError):
                os.unlink(name, dir_fd=spare_fd)
        for id in head.older_ids:
            shutil.rmtree(folder_for(id), ignore_errors=True)


def restore_passphrases(key_fd: int, latest: KeyFile) -> None:
    """Give a backup's key folder the passphrase files of the members that the vault had last."""
    spare_fd = Descriptor(os.open(folder_for(latest.id), READABLE))
    for name in passphrases.names_in(spare_fd, passphrases.owners_in(latest)):
        keyfile.put(key_fd, name, _content(spare_fd, name))


def damaged(key_fd: int, head: KeyFile, opened: list[PassphraseFile]) -> list[str]:
    """The names that are missing in the key folder, or whose files are not whole."""
    envelopes = _envelopes(key_fd, None, head, opened)
    places = ((place, envelopes[name]) for name in envelopes for place in _places(key_fd, head, name))
    lost = passphrases.owners_in(head) - {name.partition("-")[0] for name in envelopes}
    found = [place[1] for place, envelope in places if not _is_sound(envelope, _content(*place))]
    return [*found, *(f"{owner}-*.passphrase" for owner in sorted(lost))]


def _spare_fd(head: KeyFile) -> Descriptor | None:
    """A clone that lags behind leaves the copy of a later key file alone."""
    with suppress(OSError):
        make_private(folder := folder_for(head.id))
        if all(Label.of(name).generation <= head.generation for name in os.listdir(folder)):
            return Descriptor(os.open(folder, READABLE))
    return None


def _envelopes(
    key_fd: int, spare_fd: int | None, head: KeyFile, opened: list[PassphraseFile]
) -> dict[str, Envelope | None]:
    """The files that make up the head. Another member's passphrase file cannot be opened."""
    names: list[str] = []
    for owner in passphrases.owners_in(head):
        found: Callable[[int], list[str]] = partial(passphrases.names_in, owners={owner})
        names += found(key_fd) or (found(spare_fd) if spare_fd else [])
    known = {one.name: one.envelope for one in opened}
    return {name: known.get(name) for name in (one.removesuffix(COPY) for one in names)} | {
        head.name: head.envelope
    }


def _places(key_fd: int, head: KeyFile, name: str) -> list[_Place]:
    return [(key_fd, name), *[(key_fd, name + COPY)] * (head.format > 1)]


def _content(dir_fd: int, name: str) -> bytes:
    with suppress(OSError, FormatError), FileSource(name, dir_fd=dir_fd) as file:
        return file.read_at(0, 2 * keyfile.MAX_SIZE)
    return b""


def _is_sound(envelope: Envelope | None, content: bytes) -> bool:
    with suppress(FormatError):
        layout = read_layout(BytesSource(content))
        if envelope:
            checked_reader(layout, envelope).verify()
        return not envelope or set(envelope.header.locks) <= set(layout.header.locks)
    return False
