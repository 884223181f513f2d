"""The text that CONFIG and LOCK blocks are made of: fences, folded fields and Base64 (section 4.2)."""

import binascii
from collections.abc import Iterable

from formats.errors import Damaged

LINE_WIDTH = 64


def fenced(kind: str, lines: Iterable[str]) -> bytes:
    return "\n".join([f"-----BEGIN SAFE {kind}-----", *lines, f"-----END SAFE {kind}-----", ""]).encode()


def inner_lines(block: bytes) -> list[str]:
    """The lines between a block's fences, without trailing white space or blank lines."""
    return [stripped for line in block.decode().split("\n") if (stripped := line.rstrip())][1:-1]


def fields(lines: Iterable[str]) -> list[tuple[str, str]]:
    """`Name: value` pairs, with indented lines joined to the line before."""
    folded: list[list[str]] = []
    for line in lines:
        if line[0] in " \t" and folded:
            folded[-1].append(line.lstrip())
        else:
            folded.append([line])
    pairs = ["".join(parts).partition(":") for parts in folded]
    if not all(colon for _, colon, _ in pairs):
        raise Damaged("a line of the header is no 'Name: value' field")
    return [(name, value.strip()) for name, _, value in pairs]


def wrapped(value: str, indent: str) -> str:
    return f"\n{indent}".join(value[i : i + LINE_WIDTH] for i in range(0, len(value), LINE_WIDTH))


def to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


def from_base64(text: str | bytes, what: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise Damaged(f"{what} is not valid Base64") from None
