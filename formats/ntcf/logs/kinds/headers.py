"""Tells the header of a table from a row, by its cells and by the rows below it."""

import re
from collections.abc import Sequence
from enum import Enum, auto

LIKE_DATA = re.compile(
    rb"[-+]?[\d.,]+|.*\d:\d\d.*|\d+[-/.]\d+[-/.]\d+.*|.{200,}"
    rb"|[\da-f]{0,4}(?:[:-][\da-f]{0,4}){2,}(?<=[\da-f:])(?:[/%.][\w.]+)?(?<!\A--)"  # IPv6, or a MAC address
    rb"|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}|[\da-f]{32,}|0x[\da-f]+"
    rb"|[\w.+-]+@[\w-]+(?:\.[\w-]+)+|[a-z]+://\S+",
    re.DOTALL | re.IGNORECASE,
)
_USUAL_NAME = re.compile(
    rb"[a-z]|(?:.*[\W_])?(?:\w*(?:name|time|date|type|code|port|addr|address)|id|ip|ts|src|dst|source|dest"
    rb"|destination|user|login|pass|password|host|domain|url|uri|path|file|status|state|result|action|event"
    rb"|level|severity|message|msg|text|note|comment|description|title|key|value|count|size|bytes|proto"
    rb"|protocol|service|method|country|city|category|tag|label|email|role|group|version|hash|query)(?:[\W_].*)?",
    re.IGNORECASE | re.DOTALL,
)
_USUAL_VALUE = re.compile(rb"-|/.*|(?i:true|false)|GET|POST|[\w.-]+\.(?:com|org|net)", re.DOTALL)
_NAMES = re.compile(rb"[A-Za-z_@][\w.@-]*(?: *[\t;,|] *[A-Za-z_@][\w.@-]*)+\s*")


class Verdict(Enum):
    HEADER = auto()
    ROW = auto()
    UNCLEAR = auto()


def is_plain_header(line: bytes) -> bool:
    """Whether a line is just names with separators, so that the lines below are rows whatever they hold."""
    return bool(_NAMES.fullmatch(line)) and bool(_USUAL_NAME.fullmatch(re.split(rb"[\s;,|]", line)[0]))


def judge(first: Sequence[bytes], rows: Sequence[Sequence[bytes]]) -> Verdict:
    """A usual name, or a word above numbers, speaks for a header. A word that comes again speaks against."""
    rows = [row for row in rows if row != first or len(rows) == 1]  # a header may be repeated
    for_header = for_row = 0
    for place, cell in enumerate(first):
        below = [row[place] for row in rows if place < len(row) and row[place] not in (b"", b"-")]
        if _USUAL_VALUE.fullmatch(cell):
            for_row += 1
        elif _USUAL_NAME.fullmatch(cell) and 2 * below.count(cell) <= max(len(below), 2):
            for_header += 1
        elif cell in below:
            for_row += 1
        elif cell and 2 * sum(1 for value in below if LIKE_DATA.fullmatch(value)) > len(below):
            for_header += 1
    if for_row and for_row >= for_header:
        return Verdict.ROW
    return Verdict.HEADER if for_header or not rows else Verdict.UNCLEAR
