from tests.keys.vault.conftest import quick_passphrases, stored_vault, vault  # noqa: F401
