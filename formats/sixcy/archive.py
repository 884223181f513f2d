"""An open archive."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from formats.blocking import may_block
from formats.cache import Cache
from formats.errors import Damaged
from formats.remote import opened
from formats.sixcy.blocks import MAX_KEY_TRIALS, QUICK_SIZE, Blocks, unknown_codec
from formats.sixcy.content import Content, read_small
from formats.sixcy.encryption import KeySearch, Passphrases
from formats.sixcy.extents import lay_out, only_extent
from formats.sixcy.header import Header, read_header
from formats.sixcy.index import check_index, find_index, read_index
from formats.sixcy.members import REF, Member, Members
from formats.sixcy.plugins import registry
from formats.sixcy.recovery import Scan
from formats.sixcy.superblock import read_superblock
from formats.sixcy.verification import verify_blocks, verify_recovery_map
from formats.source import Closing, Progress, Source, StrPath

QUICK_REFS = 16


class Archive(Closing):
    """An archive's members, and a `Source` for each. Any number of threads may use it at once."""

    members: Members
    encrypted: bool
    recovered: str | None = None
    """If the archive is damaged and was opened by a scan: why, and what may be missing."""

    def __init__(
        self, file: StrPath | Source, passphrase: Passphrases, plugins: Iterable[StrPath], cache: Cache
    ) -> None:
        may_block()
        super().__init__()
        self._scanned = False
        with self._closed_on_error():
            self._source = self._resources.enter_context(opened(file))
            self.superblock = superblock = read_superblock(self._source)
            codecs = registry(plugins)
            required = superblock.required_codecs if superblock else ()
            for uuid in required:
                if uuid not in codecs:
                    raise unknown_codec("it", uuid)
            self.codecs = [codecs[uuid].name for uuid in required]
            self.encrypted = bool(superblock and superblock.encrypted)
            try:
                self.members = read_index(self._source, find_index(self._source, superblock))
            except Damaged as error:
                self.members = self._recover(str(error))
        keys = KeySearch(passphrase, superblock.archive_uuid if superblock else None)
        self._blocks = Blocks(
            self._source, codecs, keys, partial(_samples, self._source, self.members), cache
        )

    def open(self, member: Member | str) -> Source:
        """A member's bytes. A name stands for the first member that has it."""
        if isinstance(member, str):
            member = self.find(member)
        if len(member.packed_refs) > QUICK_REFS * REF.size:
            may_block()
        layout = lay_out(self._source, member, scanned=self._scanned)
        for extent in layout.extents:
            if extent.header.encrypted:
                self._blocks.unlock(extent.header)
                break
        return Content(self._blocks, member.size, layout)

    def read(self, member: Member | str) -> bytes:
        if isinstance(member, str):
            member = self.find(member)
        is_small = member.size <= QUICK_SIZE and not self._scanned
        if is_small and (only := only_extent(self._source, member)):
            return read_small(self._blocks, only)
        content = self.open(member)
        return content.read_at(0, content.size)

    def find(self, name: str) -> Member:
        """The first member with this name, by a search of them all; `KeyError` if there is none."""
        for member in self.members:
            if member.name == name:
                return member
        raise KeyError(name)

    def unlock(self) -> None:
        """Try the passphrase now, and not when a member is first opened. Damage is left for reads to meet."""
        if self.encrypted:
            may_block()
            samples = _samples(self._source, self.members)
            if sealed := next((header for header in samples if header.encrypted), None):
                with suppress(Damaged):
                    self._blocks.unlock(sealed)

    def verify(self, progress: Progress = lambda count: None) -> None:
        """Check every CRC32, tag and hash, those of blocks that no member uses too."""
        may_block()
        if self.recovered or not self.superblock:
            raise Damaged(self.recovered)
        index = read_header(self._source, self.superblock.index_offset)
        verify_blocks(self._blocks, self.members, index, progress)
        verify_recovery_map(self._source, index)
        progress(self._source.size - index.offset)

    def _recover(self, cause: str) -> Members:
        scan = Scan(self._source)
        if scan.found_nothing:
            raise Damaged(f"{cause}, and no block is left to recover")
        self.encrypted |= scan.encrypted
        if scan.index:
            with suppress(Damaged):
                members = read_index(self._source, scan.index)
                self.recovered = f"{cause}; recovered by a scan, which found an intact INDEX of all members"
                return members
        self._scanned = True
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
