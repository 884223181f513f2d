"""Makes one table of the files that were found, and reads again only the footers that have changed."""

from collections.abc import Sequence

from formats.cache import Cache
from formats.errors import FormatError, LimitExceeded
from formats.ntcf.many.members import Found, Member
from formats.ntcf.many.union import Union
from formats.ntcf.store import Warn
from formats.parallel import in_threads

MAX_SIZE = 256 << 20
"""Of what is kept of the footers."""


class Catalog:
    """Only one thread at a time may use it."""

    def __init__(self, cache: Cache, warn: Warn = lambda message: None) -> None:
        self._cache, self._warn = cache, warn
        self._members: dict[str, Member] = {}
        self._union: Union | None = None
        self._remarks: Sequence[str] = ()

    def union(self, files: Sequence[Found], *, by_time: bool = True, remarks: Sequence[str] = ()) -> Union:
        """The same one as last time, if no file has changed. One that cannot be read is an error."""
        known, members, size = self._members, [], 0

        def member_for(found: Found) -> Member:
            earlier = known.get(found.path)
            return earlier if earlier and earlier.version == found.version else Member.read(found, earlier)

        is_remote = any(found.is_remote for found in files)
        try:
            for member in in_threads(member_for, files) if is_remote else map(member_for, files):
                members.append(member)
                if (size := size + member.nbytes) > MAX_SIZE:
                    raise LimitExceeded(
                        f"the footers of the first {len(members):,} files are over the limit of"
                        f" {MAX_SIZE >> 20} MiB; ask a subfolder"
                    )
        except (FormatError, OSError):
            known.update((member.path, member) for member in members)  # for when that file has been mended
            raise
        self._members = {member.path: member for member in members}
        if by_time:
            members.sort(key=lambda member: (member.first_time, member.path))
        is_same = self._union and list(map(id, members)) == list(map(id, self._union.members))
        if self._union is None or not is_same or remarks != self._remarks:
            self._union, self._remarks = (
                Union(members, remarks, self._cache, self._warn, self._union),
                remarks,
            )
        return self._union
