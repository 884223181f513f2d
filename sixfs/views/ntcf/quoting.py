"""Turns any column name or value into one name in a path, and back."""

import hashlib
import os
import re
from urllib.parse import quote, unquote_to_bytes

from formats.blocking import may_block
from formats.names import NAME_MAX
from formats.ntcf import Schema

# A listed name has a percent sign only before two hex digits, so these stand for no other value.
NULL = "%null"
EMPTY = "%empty"
_CUT = "%~"

_PROBES = re.compile(
    r"\.(hidden|directory|trash.*|git.*|hg|svn|bzr|jj|xdg-volume-info|ds_store|_.*|.*ignore|envrc|editorconfig)"
    r"|autorun(\.inf|\.sh)?|desktop\.ini|thumbs\.db|(folder|cover)\.(jpg|png)|cachedir\.tag"
    r"|(?-i:HEAD|objects|refs|commondir|CVS|_darcs|DCIM|BDMV|VIDEO_TS)",
    re.IGNORECASE,
)


def is_probe(name: str) -> bool:
    """Whether file managers, shell prompts or version control look for this name in every folder."""
    return bool(_PROBES.fullmatch(name))


def encoded(value: bytes, suffix: str = "") -> str:
    """Percent-encode a value as a file name, which ends in `suffix`.

    Leading dots are encoded too, so that no value is hidden. A name that would be too long is cut, and ends
    in a hash of the value.
    """
    text = value[: NAME_MAX + 1].decode(errors="surrogateescape")
    dots = len(text) - len(text.lstrip("."))
    pieces = ["%2E"] * dots + [
        c if c.isprintable() and c not in "%/" else quote(c, safe="", errors="surrogateescape")
        for c in text[dots:]
    ]
    if len((name := "".join(pieces)).encode()) <= NAME_MAX - len(suffix):
        return (name or EMPTY) + suffix
    ending = _CUT + hashlib.blake2b(value, digest_size=12).hexdigest() + suffix
    room, name = NAME_MAX - len(ending), ""
    for piece in pieces:
        if (room := room - len(piece.encode())) < 0:
            break
        name += piece
    return name + ending


def is_cut(name: str) -> bool:
    """Whether `encoded` cut this name. If so, only encoding each candidate can find its value."""
    return bool(re.search(_CUT + "[0-9a-f]{24}$", name))


def decoded(name: str) -> str:
    """Bytes that are not UTF-8 come out as `surrogateescape` code points."""
    return "" if name == EMPTY else unquote_to_bytes(os.fsencode(name)).decode(errors="surrogateescape")


def column_named(schema: Schema, name: str, suffix: str = "") -> int | None:
    if not name.endswith(suffix):
        return None
    if is_cut(stem := name.removesuffix(suffix)):
        may_block()
        return next(
            (i for i, label in enumerate(schema.labels) if encoded(label.encode(), suffix) == name), None
        )
    label = decoded(stem)
    return schema.labels.index(label) if label in schema.labels else None
