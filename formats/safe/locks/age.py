"""The X25519 keys of age, which it writes in Bech32 (BIP 173)."""

import re

from formats.errors import InvalidInput

RECIPIENT = re.compile(r"^[ \t]*(age1[0-9a-z.+_-]+)[ \t]*\r?$", re.MULTILINE | re.IGNORECASE)
IDENTITY = re.compile(r"^[ \t]*(AGE-(?:SECRET-KEY|PLUGIN)-[0-9A-Z.+_-]+)[ \t]*\r?$", re.MULTILINE)

_PREFIXES = "age", "age-secret-key-"
_ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
_GENERATOR = 0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3
_KEY_DIGITS, _CHECK_DIGITS = 52, 6


def raw_key(text: str) -> bytes:
    """Return the 32 bytes of a recipient or an identity."""
    prefix, _, data = text.lower().rpartition("1")
    if prefix not in _PREFIXES:
        raise InvalidInput("this age key is a plugin's, or is damaged; SAFE takes only age's X25519 keys")
    digits = list(map(_ALPHABET.find, data))
    covered = [*(ord(one) >> 5 for one in prefix), 0, *(ord(one) & 31 for one in prefix), *digits]
    if len(digits) != _KEY_DIGITS + _CHECK_DIGITS or -1 in digits or _remainder(covered) != 1:
        raise InvalidInput("the age key is mistyped or cut short")
    number = sum(digit << 5 * place for place, digit in enumerate(reversed(digits[:_KEY_DIGITS])))
    return (number >> 4).to_bytes(32)


def _remainder(digits: list[int]) -> int:
    remainder = 1
    for digit in digits:
        carry, remainder = remainder >> 25, remainder % (1 << 25) << 5 | digit
        for bit, term in enumerate(_GENERATOR):
            remainder ^= term * (carry >> bit & 1)
    return remainder
