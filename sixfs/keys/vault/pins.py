"""Which vault keys this machine trusts, and at which paths, as ssh's known_hosts does for hosts."""

import fcntl
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Self

from formats.storage.advisory import flocked
from formats.storage.pending import created
from formats.storage.syscalls import parent_of
from sixfs.errors import DAMAGED, Failure, about
from sixfs.paths import own_folder

FORMAT = 1


class Standing(Enum):
    PINNED = auto()
    UNKNOWN = auto()
    CHANGED = auto()
    """Another key was pinned for this vault."""
    RETIRED = auto()


@dataclass
class Pins:
    paths: dict[str, str] = field(default_factory=dict)
    """The key id of the vault at each real path."""
    keys: dict[str, list[str]] = field(default_factory=dict)
    """The ids that were ever trusted, each with those of its vault's older keys."""
    retired: list[str] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    """The new keys, and their key files, of rotations that this machine has started and not ended."""
    rotated: list[str] = field(default_factory=list)
    """The keys to which this machine has converted every file."""
    remembered: dict[str, bool] = field(default_factory=dict)
    """By a vault's path, whether the desktop's keyring has its passphrase. False is for an offer declined."""
    lent: dict[str, list[int]] = field(default_factory=dict)
    """By a vault's path, the inodes of read-only folders that a command has made writable for now."""

    @classmethod
    def read(cls) -> Self:
        with about(path := location()):
            try:
                data = path.read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return cls()
            except PermissionError:
                if os.path.exists(path):
                    raise
                return cls()  # another user's home, as after `su`
        try:
            fields = json.loads(data)
            if fields.pop("format") != FORMAT:
                raise Failure(f"{path}: written by a later sixfs; upgrade this one", DAMAGED)
            keys = {id: list(older) for id, older in fields["keys"].items()}
            lists = (list(fields["retired"]), list(fields["unfinished"]), list(fields.get("rotated", ())))
            return cls(
                dict(fields["paths"]),
                keys,
                *lists,
                dict(fields.get("remembered", ())),
                dict(fields.get("lent", ())),
            )
        except (ValueError, TypeError, KeyError, AttributeError):
            raise Failure(
                f"{path}: damaged; delete it, and run 'sixfs vault trust' for each vault", DAMAGED
            ) from None

    @classmethod
    @contextmanager
    def changing(cls) -> Iterator[Self]:
        with about(path := location()):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with parent_of(path) as (dir_fd, _), flocked(dir_fd, fcntl.LOCK_EX):
                yield (pins := cls.read())
                with created(path, overwrite=True, mode=0o600) as file:
                    file.write(json.dumps({"format": FORMAT, **asdict(pins)}, indent=1).encode())

    def standing(self, root: str, id: str, older: Sequence[str]) -> Standing:
        if id in self.retired:
            return Standing.RETIRED
        if pinned := self.paths.get(root):
            return Standing.PINNED if pinned in (id, *self.keys.get(id, ())) else Standing.CHANGED
        if id in self.keys:
            return Standing.PINNED
        return Standing.CHANGED if self.keys.keys() & set(older) else Standing.UNKNOWN

    def expect(self, id: str, older: Sequence[str]) -> None:
        """Trust a key before its key file is written, so that a crash in between needs no `trust`."""
        self.keys[id] = list(older)

    def pin(self, root: str, id: str, older: Sequence[str]) -> None:
        self.expect(id, older)
        self.paths[root] = id
        self.retired += [one for one in older if one not in self.retired]

    def successor_of(self, id: str) -> str | None:
        """The latest key that is known to have retired this one."""
        return next(
            (one for one in reversed(self.keys) if id in self.keys[one] and one not in self.retired), None
        )

    def paths_of(self, id: str) -> list[str]:
        """Where the vault is that has this key, or had it."""
        return [path for path, pinned in self.paths.items() if id in (pinned, *self.keys.get(pinned, ()))]


def location() -> Path:
    return own_folder("state") / "vaults.json"
