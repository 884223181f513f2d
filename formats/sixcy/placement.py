"""Gives every member a path of its own below the root, whatever its name and `parent_id` say."""

from formats.errors import LimitExceeded
from formats.names import STATUS_NAME, Numbering, spelled
from formats.sixcy.members import Member, Members, MemberType, nameless

MAX_DEPTH = 256
"""What lies deeper is shown in the folder at this depth."""
FREE_FOLDERS = 100_000
"""The limit on folders is this and one for each member."""


class Folder:
    __slots__ = ("children", "depth", "record", "renamed")

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.children: dict[str, Folder | int] = {}
        """A number is a position in the archive's members."""
        self.record: int | None = None
        """The position of the member that describes this folder, if one does."""
        self.renamed = False
        """Whether it is shown under another name than the archive gives it."""


def arrange(members: Members) -> Folder:
    return _Placement(members).root


class _Placement:
    def __init__(self, members: Members) -> None:
        self.root = Folder(0)
        self._folders_left = FREE_FOLDERS + len(members)
        self._renamed: dict[tuple[Folder, str], Folder] = {}  # those that did not get the name they wanted
        self._numbering = Numbering()
        self._latest = (self.root, "", self.root)  # neighbours in the index mostly share their folder
        if members.has_parents:
            self._place_by_parents(members)
        else:
            for position, member in enumerate(members):
                self._place(self.root, position, member)

    def _place_by_parents(self, members: Members) -> None:
        """A `parent_id` of 0 or of no record means the root, and a cycle is cut where it closes."""
        positions: dict[int, int] = {}
        for position, member in enumerate(members):
            positions.setdefault(member.id, position)
        positions.pop(0, None)
        parent_of = [positions.get(member.parent_id) for member in members]
        parents = set(parent_of)
        placed: dict[int, Folder] = {}
        for first in range(len(members)):
            lineage: dict[int, None] = {}
            ancestor: int | None = first
            while ancestor is not None and ancestor not in placed and ancestor not in lineage:
                lineage[ancestor] = None
                ancestor = parent_of[ancestor]
            folder = self.root if ancestor is None else placed.get(ancestor, self.root)
            for position in reversed(lineage):
                folder = self._place(folder, position, members[position], is_parent=position in parents)
                placed[position] = folder

    def _place(self, base: Folder, position: int, member: Member, *, is_parent: bool = False) -> Folder:
        """Add a member below `base`. If it is a parent, the result is the folder for its children."""
        name = member.name
        is_folder = member.type is MemberType.FOLDER or (
            member.type is MemberType.FILE and not member.size and (is_parent or name.endswith("/"))
        )
        if not is_folder:
            path, _, last = name.rstrip("/").rpartition("/")
            wanted = nameless(member.id) if last in ("", ".") else spelled(last)
            self._add(self._folder_at(base, path), wanted, position)
            if not is_parent:
                return base
        folder = self._folder_at(base, name)
        if is_folder and folder.record is None:
            folder.record = position
        return folder

    def _folder_at(self, base: Folder, path: str) -> Folder:
        latest_base, latest_path, folder = self._latest
        if base is not latest_base or path != latest_path:
            folder = base
            for part in path.split("/"):
                if folder.depth == MAX_DEPTH:
                    break
                if part not in ("", "."):
                    folder = self._subfolder(folder, part)
            self._latest = (base, path, folder)
        return folder

    def _subfolder(self, parent: Folder, part: str) -> Folder:
        if renamed := self._renamed.get((parent, part)):
            return renamed
        existing = parent.children.get(part)
        if isinstance(existing, Folder) and not existing.renamed:
            return existing
        self._folders_left -= 1
        if self._folders_left < 0:
            raise LimitExceeded(f"it has over {FREE_FOLDERS:,} more folders than members, which is the limit")
        folder = Folder(parent.depth + 1)
        if self._add(parent, spelled(part), folder) != part:
            folder.renamed = True
            self._renamed[parent, part] = folder
        return folder

    def _add(self, folder: Folder, name: str, child: Folder | int) -> str:
        if name in folder.children or (name == STATUS_NAME and folder is self.root):
            name = self._numbering.free(name, folder.children)
        folder.children[name] = child
        return name
