""".6cy (specification 0.3.0): an archive of self-describing blocks, with an index at its end."""

from formats.errors import Conflict
from formats.sixcy.archive import Archive
from formats.sixcy.editing.compaction import compact
from formats.sixcy.editing.editor import Editor
from formats.sixcy.files import create, edit, info, open
from formats.sixcy.members import Member, MemberType
from formats.sixcy.writing.settings import Settings
from formats.sixcy.writing.writer import Writer

__all__ = [
    "Archive",
    "Conflict",
    "Editor",
    "Member",
    "MemberType",
    "Settings",
    "Writer",
    "compact",
    "create",
    "edit",
    "info",
    "open",
]
