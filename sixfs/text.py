"""Text from files and file names, made safe for a terminal or a log."""

import json


def printable(text: str) -> str:
    """`text` on one line, with control characters and bytes that are not UTF-8 spelled out."""
    return text if text.isprintable() else "".join(map(_spelled, text))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def json_text(value: object) -> str:
    """Format a value as JSON in ASCII, so that no control character reaches a terminal."""
    return json.dumps(value, indent=2).replace("\x7f", "\\u007f") + "\n"


def _spelled(character: str) -> str:
    code = ord(character)
    if character.isprintable():
        return character
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code & 0xFF:02x}"
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
