"""A small document that is only read needs no editor and no descriptor: a copy in memory does."""

from formats.safe import Keyring
from formats.safe.locks.header import Envelope
from formats.safe.payload.layout import Layout
from formats.safe.payload.reader import Reader, checked_reader, unlocked_reader


class Copy:
    def __init__(self, layout: Layout, keyring: Keyring, cek: bytes | None, *, was_checked: bool) -> None:
        """`cek` is the content key, if `keyring` has opened this very version's LOCKs before.

        A payload that `was_checked` goes through its checks again only if it is read, since the kernel
        mostly has its pages still.
        """
        self._layout = layout
        self._reader: Reader | None = None
        if cek is None or not keyring.still_opens(layout.header):
            self._reader = unlocked_reader(layout, keyring)
            cek = self._reader.keys.envelope.cek
        elif not was_checked:
            self._reader = checked_reader(layout, Envelope(layout.header, cek))
        self.cek = cek

    def read_at(self, offset: int, length: int) -> bytes:
        if self._reader is None:
            self._reader = checked_reader(self._layout, Envelope(self._layout.header, self.cek))
        return self._reader.read_at(offset, length)
