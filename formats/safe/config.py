"""The CONFIG block (section 6.1) and the profiles (7.4)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from formats.errors import Damaged, InvalidInput, Unsupported
from formats.safe.aead import AEADS, TAG_SIZE, Aead
from formats.safe.derive import HASHES, SHA_256, encode

# A field's name in the file, and the values that it may have.
FIELDS: dict[str, tuple[Any, ...]] = {
    "AEAD": tuple(AEADS),
    "Block-Size": (16384, 65536),
    "Hash": HASHES,
    "Key-Epoch": tuple(range(64)),
    "Lock-Encoding": ("armored", "readable"),
    "Data-Encoding": ("armored", "binary", "binary-linear"),
}

LINEAR_BLOCKS = 8
"""An adaptive file is linear up to this many blocks. The aligned layout would add a block of padding."""


def attribute(field: str) -> str:
    return field.lower().replace("-", "_")


@dataclass(frozen=True, kw_only=True)
class Config:
    """How a file is encrypted and laid out. The defaults are the draft's."""

    aead: str = "aes-256-gcm"
    block_size: int = 65536
    hash: str = SHA_256
    key_epoch: int | None = None
    lock_encoding: str = "armored"
    data_encoding: str = "armored"
    is_adaptive: bool = False
    """Whether binary-linear is only for while the file is small, and a save makes it binary once it is not.

    CONFIG records that in a way that means nothing to other programs: it ends with the default Block-Size.
    """

    @classmethod
    def parse(cls, fields: Iterable[tuple[str, str]]) -> Self:
        values: dict[str, Any] = {}
        for name, text in fields:
            if name not in FIELDS:
                raise Unsupported(f"unknown CONFIG field {name[:40]!r}")
            if attribute(name) in values:
                raise Damaged(f"CONFIG gives {name} twice")
            value = next((value for value in FIELDS[name] if str(value) == text), None)
            if value is None:
                raise Unsupported(f"unsupported {name} {text[:40]!r}")
            values[attribute(name)] = value
        is_marked = list(values.items())[-1:] == [("block_size", cls.block_size)]
        is_adaptive = is_marked and values.get("data_encoding") == "binary-linear"
        config = cls(**values, is_adaptive=is_adaptive)
        if config.cipher.derives_nonces and config.key_epoch is not None:
            raise Damaged(f"Key-Epoch cannot go with {config.aead}")
        return config

    def check_writable(self) -> None:
        for name, value in self.fields():
            if value not in FIELDS[name]:
                raise InvalidInput(f"{name} cannot be {value!r}")
        if self.cipher.derives_nonces and self.key_epoch is not None:
            raise InvalidInput(f"Key-Epoch cannot go with {self.aead}")
        if self.aead == "chacha20-poly1305" and self.key_epoch is None:
            raise InvalidInput(f"{self.aead} needs a Key-Epoch")

    def fields(self) -> list[tuple[str, Any]]:
        """Return the names and values of the fields to write: those that differ from the defaults."""
        values = ((name, getattr(self, attribute(name))) for name in FIELDS)
        fields = {name: value for name, value in values if value != getattr(Config, attribute(name))}
        if self.is_adaptive and self.data_encoding == "binary-linear":
            fields.setdefault("Block-Size", self.block_size)
        return list(fields.items())

    def adaptive(self) -> Self:
        """With another Block-Size than the default, a file has no way to say so, and stays as it is."""
        if self.block_size != Config.block_size:
            return self
        return replace(self, data_encoding="binary-linear", is_adaptive=True)

    def for_size(self, size: int) -> Self:
        if self.is_adaptive and size > LINEAR_BLOCKS * self.block_size:
            return replace(self, data_encoding="binary", is_adaptive=False)
        return self

    @cached_property
    def cipher(self) -> Aead:
        return AEADS[self.aead]

    @cached_property
    def parameters(self) -> tuple[bytes, ...]:
        """encryption_parameters (section 5.5)."""
        values = (self.aead, self.block_size, self.hash, self.key_epoch)
        return tuple(str(value).encode() for value in values if value is not None)

    @cached_property
    def encoded_parameters(self) -> bytes:
        return encode(*self.parameters)

    @cached_property
    def entry_size(self) -> int:
        """What is stored for a block besides its ciphertext: the nonce, unless it is derived, and the tag."""
        return TAG_SIZE + (0 if self.cipher.derives_nonces else self.cipher.nonce_size)

    @cached_property
    def is_aligned(self) -> bool:
        return self.data_encoding == "binary"

    def blocks_for(self, size: int) -> int:
        return max(1, -(-size // self.block_size))


PROFILES = {
    "objects": Config(),
    "streaming": Config(aead="aegis-256", data_encoding="binary-linear"),
    "edit": Config(aead="aes-256-gcm-siv", block_size=16384, data_encoding="binary"),
    "fips-edit": Config(key_epoch=5, data_encoding="binary"),
}
DEFAULT_PROFILE = "fips-edit"
DEFAULT_CONFIG = PROFILES[DEFAULT_PROFILE].adaptive()
"""What a file gets if its user has chosen no profile and no encoding."""
