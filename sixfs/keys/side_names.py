"""The names that programs give to swap, backup and temporary files. docs/safe.md has the same lists."""

import re
from functools import lru_cache

SUFFIX = ".safe"
"""A name on disk ends in this. The names here are as a mount shows them, without it."""

_SIDE_FILES = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        r"(.+)~",
        r"(.+)\.~[0-9]+~",  # emacs and cp --backup, numbered
        r"#(.+)#",
        r"\.?(.+)\.(?:s[a-w][a-z]|un~|kate-swp)",  # vim's swap and undo files, and Kate's
        r"(\..+)\.(?:s[a-w][a-z]|un~|kate-swp)",  # of a hidden file, which gets no second dot
        r"(.+)\.(?:bak|backup|old|orig|rej|new|save|save\.[0-9]+|lock|vsctmp)",
        r"\.?(.+?)\.(?:tmp|temp|part)(?:[-_.0-9][-.\w]*)?",
        r"(\..+?)\.(?:tmp|temp|part)(?:[-_.0-9][-.\w]*)?",
        r"(.+)\.\w+\.tmp",
        r"(.+)-(?:wal|shm|journal)",  # SQLite
        r"(.+)___jb_(?:tmp|old|bak)___",  # JetBrains
        r"\.~lock\.(.+)#",  # LibreOffice
    )
]
_SWAP_LOOKALIKE = re.compile(r"[^.].*\.s(?!w[a-p]\Z)[a-w][a-z]", re.DOTALL)
"""Only a hidden file may have any of vim's suffixes: `x.sql`, `x.svg` and `x.sig` are no swap files."""

_TEMPORARY = re.compile(
    r"""
      \.?(tmp|temp)(file|[-_.]?[0-9]+)?
    | \.?tmp[-.]?\w{6,12}(\.\w+)?   # mktemp, Python's tempfile, git
    | (sed|XX|d2utmp)[A-Za-z0-9]{6}   # sed -i, perl -i, dos2unix
    | \.goutputstream-\w+
    | .+\.(tmp|temp) | .+~ | \#.+\# | \..+\.sw[a-p] | .*\.sw[nop]
    """,
    re.VERBOSE | re.DOTALL,
)
_ALSO_GIVEN_BY_PEOPLE = re.compile(r".+\.(bak|backup|old|orig|new|save|part|(tmp|temp|part).+)", re.DOTALL)
_RANDOM_SUFFIX = re.compile(r"(.+?)(?:\.gawk)?\.(?:[A-Za-z0-9]{6,12}|[0-9]+)", re.DOTALL)
_CONFLICT = re.compile(r"(.*) \((?:[^()]*conflict|unfinished )[^()]*\)(\.[^.]*)?", re.DOTALL)
_ANY_OF_THESE = re.compile(
    "|".join(
        [
            *(f"(?:{one.pattern})" for one in (*_SIDE_FILES, _ALSO_GIVEN_BY_PEOPLE, _RANDOM_SUFFIX)),
            f"(?x:{_TEMPORARY.pattern})",
        ]
    ),
    re.DOTALL,
)


@lru_cache(maxsize=256)
def is_ordinary(path: str) -> bool:
    """Whether its last name is sure to be no side file's and no temporary one. This is the quickest test."""
    return not _ANY_OF_THESE.fullmatch(path.rpartition("/")[2])


def documents_of(name: str) -> list[str]:
    """The names of the documents that a file of this name would be a side file of: `x` for `.x.swp`."""
    if _SWAP_LOOKALIKE.fullmatch(name):
        return []
    found = (match[1] for pattern in _SIDE_FILES if (match := pattern.fullmatch(name)))
    return [document for document in dict.fromkeys(found) if document not in (".", "..")]


def is_temporary(name: str) -> bool:
    """Whether only a temporary file has such a name, whatever lies beside it."""
    return bool(_TEMPORARY.fullmatch(name))


def may_be_a_document(name: str) -> bool:
    """Whether people give such a side file's name to files that they keep, as with `plan.old`."""
    return bool(_ALSO_GIVEN_BY_PEOPLE.fullmatch(name))


def likely_documents_of(name: str) -> list[str]:
    """To save `x`, GLib writes `x.Ab12Cd`, rsync `.x.Ab12Cd` and a script `x.$$`. So `x.ubuntu` fits too."""
    match = _RANDOM_SUFFIX.fullmatch(name)
    stems = dict.fromkeys([match[1], match[1].removeprefix(".")] if match else [])
    return [stem for stem in stems if stem not in ("", ".", "..")]


def owners_of(name: str) -> list[str]:
    """The names of the documents that a file of this name would be a side file or a marked copy of."""
    conflict = _CONFLICT.fullmatch(name)
    return [*documents_of(name), *([conflict[1] + (conflict[2] or "")] if conflict else [])]
