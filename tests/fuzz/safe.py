"""Any bytes as a SAFE file: they give one of our errors, or the very plaintext that was sealed."""

import io
from contextlib import suppress
from dataclasses import replace

from formats import BytesSource, FormatError, safe
from formats.safe.locks import keyring
from formats.safe.locks.serialization import load_identity, load_public_key
from tests.safe_samples import BLOCK, CONFIGS, KEYS, OURS, THEIRS, noise, read

CONTENTS = b"", b"short", noise(BLOCK + 3)


class QuickKeyring(keyring.Keyring):
    """Every mutated salt would cost a tenth of a second of Argon2."""

    def stretch(self, step, passphrase):
        return step.binding(), passphrase.ljust(32)


KEYRING = QuickKeyring([b"passphrase"], KEYS.values(), [THEIRS.public])


def sealed(content, config, locks):
    stream = io.BytesIO()
    with safe.create(stream, locks=locks, config=config) as writer:
        writer.write(content)
    return stream.getvalue()


def seeds() -> list[bytes]:
    readable = replace(CONFIGS["linear"], lock_encoding="readable", hash="turboshake256")
    hidden = safe.Recipient(OURS.public, hint="1234", sender=THEIRS, anonymous_sender=True, label="a")
    hybrid = [KEYS["first-p-256"].public, KEYS["first-ml-kem-768"].public]
    return [
        *(sealed(content, config, [OURS.public]) for config in CONFIGS.values() for content in CONTENTS[1:]),
        sealed(b"", readable, [hidden]),
        sealed(b"short", readable, [safe.Passphrase("passphrase"), hybrid]),
        OURS.pem(),
        OURS.public.pem(),
    ]


def exercise(data: bytes) -> None:
    with suppress(FormatError):
        safe.info(BytesSource(data))
        assert read(BytesSource(data), KEYRING) in CONTENTS
    for load in (load_identity, load_public_key):
        with suppress(FormatError):
            load(data)
