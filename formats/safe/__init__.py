"""SAFE (draft-sullivan-safe-01): one encrypted payload, and a LOCK for each recipient."""

from formats.safe.config import PROFILES, Config
from formats.safe.editor import Conflict
from formats.safe.files import create, edit, info, open
from formats.safe.keyfiles import load_identity, load_public_key
from formats.safe.keyring import Keyring
from formats.safe.keys import Identity, PublicKey
from formats.safe.recipients import Passphrase, Recipient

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
