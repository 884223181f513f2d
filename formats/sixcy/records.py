"""The JSON of section 9, and how modes, times, symlinks and folders travel in a record's `metadata`."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple
from urllib.parse import quote, unquote

from msgspec import Meta, Struct, to_builtins

from formats.errors import InvalidInput, LimitExceeded
from formats.sixcy import limits
from formats.sixcy.members import REF, UNKNOWN_TIME, Member, MemberType, raw

FOLDER_MARKER = ".sixfs-folder"
"""A folder's record names an empty file inside it, which does no harm to a reader that ignores metadata."""
LONGEST_PATH = limits.MAX_NAME_LENGTH - len(FOLDER_MARKER)
MAX_TARGET_SIZE = 4095
MODES = range(0o10000)
TIMES = range(UNKNOWN_TIME + 1, -UNKNOWN_TIME)

U32 = Annotated[int, Meta(ge=0, le=0xFFFF_FFFF)]
Size = Annotated[int, Meta(ge=0, le=limits.MAX_MEMBER_SIZE)]
if TYPE_CHECKING:
    Hash = tuple[int, ...]
else:  # with a fixed length, an endless array is refused before it is built
    Hash = tuple[(Annotated[int, Meta(ge=0, le=255)],) * 32]


class Ref(Struct, gc=False):
    content_hash: Hash
    archive_offset: Size
    intra_offset: Size = 0
    intra_length: Size = 0


class Metadata(Struct, frozen=True, gc=False, omit_defaults=True, rename=lambda field: f"sixfs.{field}"):
    """Other keys are ignored, and so is a value that makes no sense."""

    type: str = ""
    mode: str = ""
    mtime_ns: str = ""
    target: str = ""
    name: str = ""


class Record(Struct, gc=False, kw_only=True):
    id: U32
    parent_id: U32 = 0
    name: str
    block_refs: list[Ref]
    original_size: Size
    compressed_size: Size = 0
    metadata: Metadata = Metadata()


class FileIndex(Struct, gc=False):
    records: list[Record]
    root_hash: Hash | None = None


class Extras(NamedTuple):
    """What a record has that no reader needs, but that must not be lost when the INDEX is written again."""

    compressed_size: int = 0
    metadata: dict[str, Any] | None = None
    """The keys of other programs."""


NO_EXTRAS = Extras()
OWN_KEYS = frozenset(Metadata.__struct_encode_fields__)


class RecordExtras(Struct, gc=False):
    compressed_size: Size = 0
    metadata: dict[str, Any] = {}


class IndexExtras(Struct, gc=False):
    records: list[RecordExtras]


def to_extras(record: RecordExtras) -> Extras:
    if record.metadata.keys() <= OWN_KEYS:
        return Extras(record.compressed_size)
    foreign = {key: value for key, value in record.metadata.items() if key not in OWN_KEYS}
    return Extras(record.compressed_size, foreign)


def to_member(record: Record, hashes: bytearray) -> Member:
    """Also adds the record's content hashes to `hashes`."""
    metadata = record.metadata
    if len(record.name) > limits.MAX_NAME_LENGTH or len(metadata.name) > 12 * limits.MAX_NAME_LENGTH:
        raise _long_name()
    if len(record.block_refs) > limits.MAX_BLOCKS_A_MEMBER:
        raise LimitExceeded(f"a member has more than the limit of {limits.MAX_BLOCKS_A_MEMBER:,} blocks")
    refs = []
    for ref in record.block_refs:
        content_hash = bytes(ref.content_hash)
        hashes += content_hash
        refs.append(REF.pack(content_hash, ref.archive_offset, ref.intra_offset, ref.intra_length))
    name = _unquoted(metadata.name) if metadata.name else record.name
    type, target = MemberType.FILE, ""
    if metadata.type and not record.original_size:  # content is never hidden behind another type
        if metadata.type == "folder":
            type, name = MemberType.FOLDER, _without_marker(name)
        elif metadata.type == "symlink" and (target := _target(metadata.target)):
            type = MemberType.SYMLINK
    mode = _number(metadata.mode, 8, MODES)
    mtime_ns = _number(metadata.mtime_ns, 10, TIMES)
    return Member(
        record.id, name, record.original_size, b"".join(refs), type, mode, mtime_ns, target, record.parent_id
    )


def to_refs(packed_refs: bytes) -> list[Ref]:
    return [Ref(tuple(content_hash), *place) for content_hash, *place in REF.iter_unpack(packed_refs)]


def to_record(member: Member, refs: list[Ref], extras: Extras) -> Record:
    name = member.name
    if member.type is MemberType.FOLDER:
        name = f"{name}/{FOLDER_MARKER}" if name else FOLDER_MARKER
    if len(name) > limits.MAX_NAME_LENGTH:
        raise _long_name()
    unicode_name = name if name.isascii() else raw(name).decode(errors="replace")
    metadata = Metadata(
        type="" if member.type is MemberType.FILE else member.type.name.lower(),
        mode="" if member.mode is None else f"{member.mode:o}",
        mtime_ns="" if member.mtime_ns is None else str(member.mtime_ns),
        target=member.target and quote(raw(member.target)),
        name="" if unicode_name == name else quote(raw(name)),
    )
    return Record(
        id=member.id,
        parent_id=member.parent_id,
        name=unicode_name,
        block_refs=refs,
        original_size=member.size,
        compressed_size=extras.compressed_size,
        metadata=extras.metadata | to_builtins(metadata) if extras.metadata else metadata,
    )


def check_name(name: str) -> None:
    try:
        length = len(raw(name))
    except UnicodeEncodeError:
        raise InvalidInput(f"the name {name!a} is neither Unicode text nor a file name") from None
    if length >= LONGEST_PATH:
        raise _long_name()


def check_mode(name: str, mode: int | None) -> None:
    if mode is not None and mode not in MODES:
        raise InvalidInput(f"{name}: {mode:#o} is not a set of permission bits")


def check_target(name: str, target: str) -> None:
    if not _is_valid_target(target):
        raise InvalidInput(f"{name}: no symlink can have the target {target!r}")


def storable_time(mtime_ns: int) -> int:
    return min(max(mtime_ns, TIMES.start), TIMES.stop - 1)


def _long_name() -> LimitExceeded:
    return LimitExceeded(f"a member's name is over the limit of {limits.MAX_NAME_LENGTH:,} characters")


def _is_valid_target(target: str) -> bool:
    return 0 < len(raw(target)) <= MAX_TARGET_SIZE and "\0" not in target


def _target(text: str) -> str:
    target = _unquoted(text) if len(text) <= 3 * MAX_TARGET_SIZE else ""
    return target if _is_valid_target(target) else ""


def _without_marker(name: str) -> str:
    folder, _, last = name.rpartition("/")
    return folder if last == FOLDER_MARKER else name


def _unquoted(text: str) -> str:
    return unquote(text, errors="surrogateescape")


def _number(text: str, base: int, valid: range) -> int | None:
    if not 0 < len(text) <= 20:
        return None
    try:
        number = int(text, base)
    except ValueError:
        return None
    return number if number in valid else None
