"""SAFE (draft-sullivan-safe-01): one encrypted payload, and a LOCK for each recipient."""

from formats.errors import Conflict
from formats.safe.config import PROFILES, Config
from formats.safe.files import create, edit, info, open
from formats.safe.locks.keyring import Keyring
from formats.safe.locks.keys import Identity, PublicKey
from formats.safe.locks.recipients import Passphrase, Recipient
from formats.safe.locks.serialization import load_identity, load_public_key

__all__ = [
    "PROFILES",
    "Config",
    "Conflict",
    "Identity",
    "Keyring",
    "Passphrase",
    "PublicKey",
    "Recipient",
    "create",
    "edit",
    "info",
    "load_identity",
    "load_public_key",
    "open",
]
