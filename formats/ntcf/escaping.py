"""Text that attackers chose, made safe for a line of CSV, TSV or JSON, or for a UTF-8 column."""

from collections.abc import Callable

import numpy as np

from formats.ntcf import arrays
from formats.ntcf.arrays import Array, Mask

# The C0 and C1 controls, and the two separators at which some programs end a line.
_CONTROLS = [*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029]
_AS_BYTES = {code: "".join(f"\\x{byte:02x}" for byte in chr(code).encode()) for code in _CONTROLS}
_AS_JSON = {code: f"\\u{code:04x}" for code in _CONTROLS} | {9: "\\t", 10: "\\n", 13: "\\r"}
_AS_JSON |= {0xDC00 + byte: f"\\\\x{byte:02x}" for byte in range(0x80, 0x100)}

# Arrow's patterns see binary values byte by byte.
WELL_FORMED = (
    r"^(?:[\x00-\x7f]|[\xc2-\xdf][\x80-\xbf]"
    r"|(?:\xe0[\xa0-\xbf]|[\xe1-\xec\xee\xef][\x80-\xbf]|\xed[\x80-\x9f])[\x80-\xbf]"
    r"|(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf][\x80-\xbf])*$"
)
_CONTROL = r"[\x00-\x1f\x7f]|\xc2[\x80-\x9f]|\xe2\x80[\xa8\xa9]"
_FORMULA_START = r"(?:[-=+@]|\xef\xbc[\x8b\x8d\x9d\xa0])"  # and their full-width forms
_HARMLESS_MINUS = r"^-(?:[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)?$"


def as_utf8(strings: Array) -> Array:
    r"""Write `\xNN` for each byte that is not UTF-8."""
    if arrays.bytes_of(strings).max(initial=0) < 0x80:
        return strings
    return _mended(
        strings, ~arrays.matching(strings, WELL_FORMED), lambda s: s.decode(errors="backslashreplace")
    )


def as_line(strings: Array) -> Array:
    r"""Write `\xNN` for the bytes of control characters, and for those that are not UTF-8."""
    return _without_controls(strings, lambda s: s.decode(errors="backslashreplace").translate(_AS_BYTES))


def as_json(strings: Array) -> Array:
    """Escape each string as it must be between the quotes of a JSON string."""
    for special in (b"\\", b'"'):
        if _holds(strings, special):
            strings = arrays.replaced(strings, special, b"\\" + special)
    return _without_controls(strings, lambda s: s.decode(errors="surrogateescape").translate(_AS_JSON))


def as_tsv(strings: Array) -> Array:
    # A spreadsheet can take spaces and quotes off a cell before it looks for a formula.
    return _without_formulas(as_line(strings), f'^[ "]*{_FORMULA_START}')


def as_csv(strings: Array) -> Array:
    return _csv_quoted(_without_formulas(as_line(strings), f"^ *{_FORMULA_START}"))


def as_raw_csv(strings: Array) -> Array:
    """With no guard against formulas."""
    return _csv_quoted(as_line(strings))


def _csv_quoted(strings: Array) -> Array:
    needs_quotes = arrays.lengths_of(strings) == 0
    if _holds(strings, b'",'):
        needs_quotes |= arrays.matching(strings, '[",]')
        strings = arrays.replaced(strings, b'"', b'""')
    return _surrounded_where(strings, needs_quotes, b'"', b'"')


def _without_formulas(strings: Array, formula: str) -> Array:
    if not _holds(strings, b"-=+@\xef"):
        return strings
    is_formula = arrays.matching(strings, formula)
    if is_formula.any():
        is_formula &= ~arrays.matching(strings, _HARMLESS_MINUS)
    return _surrounded_where(strings, is_formula, b"'", b"")


def _without_controls(strings: Array, mend: Callable[[bytes], str]) -> Array:
    octets = arrays.bytes_of(strings)
    if not len(octets) or (octets.min() >= 0x20 and octets.max() < 0x7F):
        return strings
    return _mended(strings, arrays.matching(strings, _CONTROL) | ~arrays.matching(strings, WELL_FORMED), mend)


def _holds(strings: Array, characters: bytes) -> bool:
    text = arrays.bytes_of(strings).tobytes()
    return any(character in text for character in characters)


def _mended(strings: Array, chosen: Mask, mend: Callable[[bytes], str]) -> Array:
    """Apply `mend` to the `chosen` strings, so that only those rare values pass through Python."""
    if not chosen.any():
        return strings
    mended = [mend(string).encode() for string in arrays.take(strings, np.flatnonzero(chosen)).to_pylist()]
    return arrays.compute("replace_with_mask", strings, arrays.from_mask(chosen), arrays.from_strings(mended))


def _surrounded_where(strings: Array, chosen: Mask, before: bytes, after: bytes) -> Array:
    if not chosen.any():
        return strings
    return arrays.compute(
        "if_else", arrays.from_mask(chosen), arrays.surrounded(strings, before, after), strings
    )
