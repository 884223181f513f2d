"""Text from files and file names, made safe for a terminal or a log."""

import json
import unicodedata
from collections.abc import Iterator, Sequence


def printable(text: str) -> str:
    """`text` on one line, with control characters and bytes that are not UTF-8 spelled out."""
    return text if text.isprintable() else "".join(map(_spelled, text))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def json_text(value: object) -> str:
    """Format a value as JSON in ASCII, so that no control character reaches a terminal."""
    return json.dumps(value, indent=2).replace("\x7f", "\\u007f") + "\n"


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """A printable line for each row, with the cells in columns that line up on a terminal."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip()


def _width(text: str) -> int:
    """A terminal gives a wide character two cells, and a combining mark none."""
    composed = unicodedata.normalize("NFC", text)
    spacing = (one for one in composed if unicodedata.category(one) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(one) in ("W", "F") else 1 for one in spacing)


def _spelled(character: str) -> str:
    code = ord(character)
    if character.isprintable():
        return character
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
