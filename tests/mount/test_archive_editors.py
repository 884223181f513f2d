"""The programs of `test_editors` save into an encrypted archive. Each save must arrive, and leak nothing."""

import pytest

from tests.formats.sixcy.samples import packed, stored
from tests.mount import test_editors
from tests.mount.mounted import sync
from tests.mount.test_editors import OLD, Vault
from tests.programs import PASSPHRASE
from tests.sources import Disk

test_vim = test_editors.test_vim
test_vim_recovers_from_its_swap_file_after_a_kill = (
    test_editors.test_vim_recovers_from_its_swap_file_after_a_kill
)
test_emacs = test_editors.test_emacs
test_nano = test_editors.test_nano
test_commands_one_after_another = test_editors.test_commands_one_after_another
test_git = test_editors.test_git
test_sqlite = test_editors.test_sqlite


class Archive(Vault):
    def __init__(self, mount, source, home):
        self.stored = source / "notes.6cy"
        self.stored.write_bytes(packed({"notes.txt": OLD}, PASSPHRASE, codec="none"))
        self._mount = lambda: mount(
            self.stored, "--write", "--passphrase-file", "-", input=PASSPHRASE.encode()
        )
        self._places = source, home
        self.mounted = self._mount()

    def stored_content(self, name="notes.txt"):
        sync(self.mounted)
        return stored(self.stored, passphrase=PASSPHRASE)[name]

    def add_empty(self, name):
        (self.mounted / name).touch()


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "source").mkdir()
    return Disk("ext4", tmp_path / "source", tmp_path / "source")


@pytest.fixture
def vault(mount, disk, home):
    return Archive(mount, disk.path, home)


@pytest.fixture
def either(vault):
    return vault
