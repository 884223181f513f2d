"""SAFE (draft-sullivan-safe-01): one encrypted payload, and a LOCK for each recipient."""

from collections.abc import Iterable


class Keyring:
    def __init__(self, passphrases: Iterable[str | bytes] = ()) -> None:
        self._passphrases = [p.encode() if isinstance(p, str) else p for p in passphrases]

    def passphrases(self) -> list[bytes]:
        return self._passphrases
