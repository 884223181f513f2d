"""An open archive."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import Damaged, FormatError
from formats.paths import StrPath
from formats.remote import opened
from formats.sixcy.blocks import MAX_KEY_TRIALS, QUICK_SIZE, Blocks, unknown_codec
from formats.sixcy.codecs import Plaintext
from formats.sixcy.content import Content, read_small
from formats.sixcy.encryption import Cipher, KeySearch, Passphrases
from formats.sixcy.extents import lay_out, only_extent
from formats.sixcy.header import Header, read_header
from formats.sixcy.index import check_index, find_commit, find_index, read_index
from formats.sixcy.members import REF, Member, Members
from formats.sixcy.plugins import registry
from formats.sixcy.recovery import Scan
from formats.sixcy.superblock import SIZE, Superblock, read_superblock
from formats.sixcy.verification import blocks_before, verify_blocks, verify_recovery_map
from formats.source import Closing, Progress, Source, is_remote

QUICK_REFS = 16


class Archive(Closing):
    """An archive's members, and a `Source` for each. Any number of threads may use it at once."""

    members: Members
    encrypted: bool
    is_sealed: bool
    """Whether the superblock says so. A scan may also meet the encrypted blocks of an archive inside."""
    recovered: str | None = None
    """If the archive is damaged and was opened by a scan: why, and what may be missing."""

    def __init__(
        self, file: StrPath | Source, passphrase: Passphrases, plugins: Iterable[StrPath], cache: Cache
    ) -> None:
        may_block()
        super().__init__()
        self.is_scanned = False
        """Whether the INDEX is lost, and with it the names, the empty files and perhaps more."""
        self._has_sealed_block: bool | None = None
        with self.closed_on_error():
            self.source = self._resources.enter_context(opened(file))
            superblock, self._index = find_commit(self.source)
            self.superblock = superblock
            self.known_codecs = codecs = registry(plugins)
            required = superblock.required_codecs if superblock else ()
            for uuid in required:
                if uuid not in codecs:
                    raise unknown_codec("it", uuid)
            self.codecs = [codecs[uuid].name for uuid in required]
            self.encrypted = self.is_sealed = bool(superblock and superblock.encrypted)
            try:
                self._index = self._index or find_index(self.source, superblock)
                self.members = read_index(self.source, self._index)
            except Damaged as error:
                self.members = self._recover(str(error))
        self._keys = KeySearch(passphrase, superblock.archive_uuid if superblock else None)
        self._blocks = Blocks(
            self.source, codecs, self._keys, partial(_samples, self.source, self.members), cache
        )

    def open(self, member: Member | str) -> Source:
        """A member's bytes. A name stands for the first member that has it."""
        if isinstance(member, str):
            member = self.find(member)
        if len(member.packed_refs) > QUICK_REFS * REF.size:
            may_block()
        layout = lay_out(self.source, member, scanned=self.is_scanned)
        for extent in layout.extents:
            self.check_sealing(extent.header)
        if layout.extents and layout.extents[0].header.encrypted:
            self._blocks.unlock(layout.extents[0].header)
        return Content(self._blocks, member.size, layout)

    def read(self, member: Member | str) -> bytes:
        if isinstance(member, str):
            member = self.find(member)
        is_small = member.size <= QUICK_SIZE and not self.is_scanned
        if is_small and (only := only_extent(self.source, member)):
            self.check_sealing(only.header)
            return read_small(self._blocks, only)
        content = self.open(member)
        return content.read_at(0, content.size)

    def find(self, name: str) -> Member:
        """The first member with this name, by a search of them all; `KeyError` if there is none."""
        for member in self.members:
            if member.name == name:
                return member
        raise KeyError(name)

    def check_sealing(self, header: Header) -> None:
        """Refuse content that somebody without the passphrase may have added to an encrypted archive."""
        if self._has_sealed_block is None:
            self._has_sealed_block = self.is_sealed or self._find_sealed_block()
        if self._has_sealed_block and not header.encrypted:
            raise Damaged(f"{header} is not encrypted, though the archive is, so anyone could have added it")
        if header.encrypted and self.superblock and not self.is_sealed:
            raise Damaged(f"{header} is encrypted, though the superblock says that the archive is not")

    def _find_sealed_block(self) -> bool:
        """Anyone can clear the superblock's flag too. To read every header first would make a mount slow."""
        if self.recovered or is_remote(self.source):
            return False
        with suppress(Damaged):
            if read_header(self.source, SIZE).encrypted:
                return True
        return any(header.encrypted for header in _samples(self.source, self.members))

    def unlock(self) -> None:
        """Try the passphrase now, and not when a member is first opened. Damage is left for reads to meet."""
        if self.encrypted:
            may_block()
            samples = _samples(self.source, self.members)
            if sealed := next((header for header in samples if header.encrypted), None):
                with suppress(Damaged):
                    self._blocks.unlock(sealed)

    def verify(self, progress: Progress = lambda count: None) -> None:
        """Check every CRC32, tag and hash, those of blocks that no member uses too."""
        may_block()
        index = self.last_commit()[1]
        verify_blocks(self._blocks, self.members, index, self.check_sealing, progress)
        verify_recovery_map(self.source, index)
        progress(self.source.size - index.offset)

    def last_commit(self) -> tuple[Superblock, Header]:
        """The superblock and the header of the INDEX. A recovered archive is refused as damaged."""
        if self.recovered or not (self.superblock and self._index):
            raise Damaged(self.recovered)
        return self.superblock, self._index

    def is_current(self) -> bool:
        """Whether the file's last commit is still the one that was opened."""
        with suppress(FormatError, OSError):
            return not self.recovered and read_superblock(self.source) == self.superblock
        return False

    def decode(self, header: Header) -> Plaintext:
        return self._blocks.decode(header)

    def cipher(self) -> Cipher | None:
        """The key for new blocks, if the archive is encrypted."""
        if not self.encrypted:
            return None
        sealed = self.sealed_block()
        return self._blocks.unlock(sealed) if sealed else self._keys.first_cipher()

    def sealed_block(self) -> Header | None:
        """A block that can show a passphrase to be wrong: one that is in use, or else a dead one."""
        blocks = chain(_samples(self.source, self.members), blocks_before(self.source, self.last_commit()[1]))
        return next((header for header in blocks if header.encrypted), None)

    def _recover(self, cause: str) -> Members:
        scan = Scan(self.source)
        if scan.found_nothing:
            raise Damaged(f"{cause}, and no block is left to recover")
        self.encrypted |= scan.encrypted
        if scan.index:
            with suppress(Damaged):
                members = read_index(self.source, scan.index)
                self.recovered = f"{cause}; recovered by a scan, which found an intact INDEX of all members"
                return members
        self.is_scanned = True
        self.recovered = f"{cause}; recovered by a scan: {scan.losses()}"
        return scan.members()


def has_sound_index(source: Source, larger_than: int) -> bool:
    """Whether the INDEX is that large and passes its hash, in an archive that takes no key or plugin."""
    with suppress(Damaged):
        superblock = read_superblock(source)
        if superblock and not superblock.encrypted and set(superblock.required_codecs) <= set(registry(())):
            header = find_index(source, superblock)
            if header.orig_size > larger_than:
                check_index(source, header)
                return True
    return False


def _samples(source: Source, members: Sequence[Member]) -> Iterator[Header]:
    """A few blocks from all over the archive."""
    offsets: set[int] = set()
    step = len(members) // MAX_KEY_TRIALS + 1
    for start in range(0, len(members), step):
        stretch = map(members.__getitem__, range(start, min(start + step, len(members))))
        if member := next((member for member in stretch if member.size), None):
            offsets.update(ref.archive_offset for ref in member.refs[-2:])
    for offset in sorted(offsets, reverse=True):
        with suppress(Damaged):
            yield read_header(source, offset)
