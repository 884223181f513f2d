from tests.keys.vault.conftest import quick_passphrases, vault  # noqa: F401
