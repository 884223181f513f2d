"""A LOCK block (section 6.2), and the KEK schedule that wraps the CEK in it (5.7.1, 5.7.2)."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Self

from cryptography.exceptions import InvalidTag

from formats.errors import Damaged, LimitExceeded, Unsupported
from formats.safe import text
from formats.safe.aead import TAG_SIZE, Cipher
from formats.safe.config import Config
from formats.safe.derive import KEY_SIZE, decode, derive_encoded, encode
from formats.safe.locks import hpke
from formats.safe.locks.steps import HpkeStep, PassStep, Step, parse_binding, parse_readable

MAX_STEPS = 16
_EMPTY = encode(b"")

Evaluated = tuple[bytes, bytes]
"""A step's binding token and its secret."""


@dataclass(frozen=True)
class Lock:
    steps: tuple[Step, ...]
    encrypted_cek: bytes

    @classmethod
    def parse(cls, block: bytes, config: Config) -> Self:
        lines = text.inner_lines(block)
        if config.lock_encoding == "armored":
            elements = decode(text.from_base64("".join(map(str.strip, lines)), "the text"))
            _check_step_count(len(elements) - 1)
            steps, encrypted_cek = tuple(map(parse_binding, elements[:-1])), elements[-1]
        else:
            steps, encrypted_cek = _parse_fields(text.fields(lines))
        if len(encrypted_cek) != config.cipher.nonce_size + KEY_SIZE + TAG_SIZE:
            raise Damaged("Encrypted-CEK has the wrong length")
        return cls(steps, encrypted_cek)

    def render(self, config: Config) -> bytes:
        if config.lock_encoding == "armored":
            body = encode(*(step.binding() for step in self.steps), self.encrypted_cek)
            return text.fenced("LOCK", [text.wrapped(text.to_base64(body), "  ")])
        cek = "Encrypted-CEK:\n  " + text.wrapped(text.to_base64(self.encrypted_cek), "  ")
        return text.fenced("LOCK", [*(f"Step: {step.readable()}" for step in self.steps), cek])

    @property
    def needs_passphrase(self) -> bool:
        return any(isinstance(step, PassStep) for step in self.steps)

    def unwrap(self, config: Config, evaluated: Iterable[Evaluated]) -> bytes | None:
        """The CEK, if the steps' secrets are the right ones."""
        split = config.cipher.nonce_size
        try:
            return _kek(config, evaluated).decrypt(
                self.encrypted_cek[:split], self.encrypted_cek[split:], b""
            )
        except InvalidTag:
            return None

    def __str__(self) -> str:
        return " + ".join(map(str, self.steps))


def wrap(config: Config, evaluated: Iterable[Evaluated], cek: bytes) -> bytes:
    nonce = os.urandom(config.cipher.nonce_size)
    return nonce + _kek(config, evaluated).encrypt(nonce, cek, b"")


def evaluate_hpke(hash: str, step: HpkeStep, shared: bytes) -> Evaluated:
    """Section 5.6.3.4, for a step that has its identifiers."""
    token = step.binding()
    context = derive_encoded(hash, b"SAFE-STEP", encode(token), _EMPTY)
    return token, hpke.export(hash, step.kem, shared, context, authenticated=step.authenticated)


@cache
def _first_aggregate(hash: str, parameters: bytes) -> bytes:
    return derive_encoded(hash, b"kek_init", _EMPTY, parameters)


def _kek(config: Config, evaluated: Iterable[Evaluated]) -> Cipher:
    aggregate = _first_aggregate(config.hash, config.encoded_parameters)
    for token, secret in evaluated:
        aggregate = derive_encoded(config.hash, b"kek_step", encode(aggregate, secret), encode(token))
    return config.cipher.keyed(
        derive_encoded(config.hash, b"kek", encode(aggregate), config.encoded_parameters)
    )


def _parse_fields(fields: list[tuple[str, str]]) -> tuple[tuple[Step, ...], bytes]:
    values: dict[str, list[str]] = {"Step": [], "Encrypted-CEK": []}
    for name, value in fields:
        if name not in values:
            raise Unsupported(f"unknown field {name[:40]!r}")
        values[name].append(value)
    _check_step_count(len(values["Step"]))
    if len(values["Encrypted-CEK"]) != 1:
        raise Damaged("there must be exactly one Encrypted-CEK")
    return tuple(map(parse_readable, values["Step"])), text.from_base64(
        values["Encrypted-CEK"][0], "Encrypted-CEK"
    )


def _check_step_count(count: int) -> None:
    if count < 1:
        raise Damaged("there is no step")
    if count > MAX_STEPS:
        raise LimitExceeded(f"{count} steps are over the limit of {MAX_STEPS}")
