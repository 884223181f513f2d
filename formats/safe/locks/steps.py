"""The steps of a LOCK (section 5.6), in their readable and their binding form."""

import re
from dataclasses import dataclass

from formats.errors import Damaged, Unsupported
from formats.safe.derive import KEY_SIZE, decode, encode
from formats.safe.locks.keys import KEMS
from formats.safe.text import from_base64, to_base64, wrapped

KDFS = ("argon2id", "pbkdf2")
SALT_SIZE = 16
PBKDF2_ITERATIONS = 600_000
LABEL = r"[A-Za-z0-9-]+"
HINT = r"[0-9]{4}"
OLDER_ID_SIZE = 16

# The draft's grammars, which also fix the order of the parameters and forbid repeats.
_VALUE = r"[A-Za-z0-9+/=]+"
_NEXT = r",[ \t]*"
_LABELLED = rf"(?:{_NEXT}label=(?P<label>{LABEL}))?"
_PASS = re.compile(rf"pass\(kdf=(?P<kdf>{LABEL}){_NEXT}salt=(?P<salt>{_VALUE}){_LABELLED}\)")
_HPKE = re.compile(
    rf"hpke\(kem=(?P<kem>{LABEL}){_NEXT}kemct=(?P<kemct>{_VALUE})"
    rf"(?:{_NEXT}(?:id=(?P<id>{_VALUE})|hint=(?P<hint>{HINT})))?"
    rf"(?:{_NEXT}(?:sid=(?P<sid>{_VALUE})|shint=(?P<shint>{HINT})))?{_LABELLED}\)"
)
_OLDER_ID = re.compile(r"[(, \t]s?id=[A-Za-z0-9+/]{22}(==)?[,)]")


class OlderVersion(Unsupported):
    """The file has something that only versions of SAFE before draft 01 had."""

    @classmethod
    def having(cls, what: str) -> "OlderVersion":
        return cls(f"an older SAFE version, with {what}; decrypt it with the program that wrote it")


@dataclass(frozen=True)
class PassStep:
    kdf: str
    salt: bytes
    label: str | None = None

    def __post_init__(self) -> None:
        if self.kdf not in KDFS:
            raise Unsupported(f"unknown passphrase KDF {self.kdf[:40]!r}")
        if len(self.salt) != SALT_SIZE:
            raise Damaged(f"a passphrase step's salt has {len(self.salt)} bytes, not {SALT_SIZE}")

    def binding(self) -> bytes:
        return encode(b"pass", self.kdf.encode(), self.salt)

    def readable(self) -> str:
        return _token("pass", kdf=self.kdf, salt=self.salt, label=self.label)

    def __str__(self) -> str:
        return _described("passphrase", self.kdf, self.label)


@dataclass(frozen=True)
class HpkeStep:
    kem: str
    kemct: bytes
    id: bytes | None = None
    hint: str | None = None
    authenticated: bool = False
    sid: bytes | None = None
    shint: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        id_sizes = {
            KEY_SIZE if self.id is None else len(self.id),
            KEY_SIZE if self.sid is None else len(self.sid),
        }
        if OLDER_ID_SIZE in id_sizes:
            raise OlderVersion.having("16-byte key ids")
        if self.kem not in KEMS:
            raise Unsupported(f"unknown KEM {self.kem[:40]!r}")
        if len(self.kemct) != KEMS[self.kem].kemct_size:
            raise Damaged(f"a kemct of {len(self.kemct)} bytes does not fit {self.kem}")
        if self.authenticated and not KEMS[self.kem].can_authenticate:
            raise Damaged(f"{self.kem} cannot have a sender")
        if id_sizes != {KEY_SIZE}:
            raise Damaged(f"a key identifier does not have {KEY_SIZE} bytes")

    def binding(self) -> bytes:
        """Return the binding token. A reader must first fill in any key identifiers that the file omits."""
        sender = [b"auth", self.sid or b""] if self.authenticated else []
        return encode(b"hpke", self.kem.encode(), self.kemct, self.id or b"", *sender)

    def readable(self) -> str:
        sid = self.sid or ("anon" if self.authenticated and not self.shint else None)
        return _token(
            "hpke",
            kem=self.kem,
            kemct=self.kemct,
            id=self.id,
            hint=self.hint,
            sid=sid,
            shint=self.shint,
            label=self.label,
        )

    def __str__(self) -> str:
        sender = f"sender {_named(self.sid, self.shint)}" if self.authenticated else None
        return _described(f"{self.kem} key", _named(self.id, self.hint), sender, self.label)


Step = PassStep | HpkeStep


def parse_readable(token: str) -> Step:
    if token.startswith("hpke(") and _OLDER_ID.search(token):
        raise OlderVersion.having("16-byte key ids")
    if match := _PASS.fullmatch(token):
        return PassStep(match["kdf"], from_base64(match["salt"], "a salt"), match["label"])
    if match := _HPKE.fullmatch(token):
        sid = match["sid"]
        return HpkeStep(
            kem=match["kem"],
            kemct=from_base64(match["kemct"], "a kemct"),
            id=from_base64(match["id"], "an id") if match["id"] else None,
            hint=match["hint"],
            authenticated=bool(sid or match["shint"]),
            sid=from_base64(sid, "a sid") if sid and sid != "anon" else None,
            shint=match["shint"],
            label=match["label"],
        )
    raise _unusable(token.partition("(")[0])


def parse_binding(token: bytes) -> Step:
    elements = decode(token)
    match elements:
        case [b"pass", kdf, salt]:
            return PassStep(kdf.decode("latin-1"), salt)
        case [b"hpke", kem, kemct, id]:
            return HpkeStep(kem.decode("latin-1"), kemct, id)
        case [b"hpke", kem, kemct, id, b"auth", sid]:
            return HpkeStep(kem.decode("latin-1"), kemct, id, authenticated=True, sid=sid)
    raise _unusable(elements[0].decode("latin-1") if elements else "")


def short_id(id: bytes) -> str:
    return to_base64(id)[:12]


def _unusable(name: str) -> Exception:
    if name in ("pass", "hpke"):
        return Damaged(f"the parameters of a {name} step are missing, unknown, repeated or out of order")
    return Unsupported(f"unknown step {name[:40]!r}")


def _token(name: str, **parameters: str | bytes | None) -> str:
    written = (
        wrapped(f"{key}={to_base64(value)}", "    ") if isinstance(value, bytes) else f"{key}={value}"
        for key, value in parameters.items()
        if value
    )
    return name + "(" + ",\n    ".join(written) + ")"


def _named(id: bytes | None, hint: str | None) -> str:
    return f"id {short_id(id)}" if id else f"hint {hint}" if hint else "anonymous"


def _described(what: str, *details: str | None) -> str:
    return f"{what} ({', '.join(filter(None, details))})"
