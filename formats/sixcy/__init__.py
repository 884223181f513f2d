""".6cy (specification 0.3.0): an archive of self-describing blocks, with an index at its end."""

from formats.sixcy.archive import Archive
from formats.sixcy.files import create, info, open
from formats.sixcy.members import Member, MemberType
from formats.sixcy.writing.settings import Settings
from formats.sixcy.writing.writer import Writer

__all__ = ["Archive", "Member", "MemberType", "Settings", "Writer", "create", "info", "open"]
