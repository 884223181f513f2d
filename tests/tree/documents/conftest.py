import itertools
import os

import pytest
from sixfs.tree import roots
from sixfs.tree.mirror.loops import LoopGuard
from sixfs.tree.mirror.state import Mirror

from formats import safe
from formats.blocking import may_block
from formats.safe.locks.recipients import new_envelope
from formats.storage import capabilities
from sixfs.keys.policy import InferringPolicy
from sixfs.keys.readers import Audience, KnownKeys
from sixfs.keys.sealing import Sealer
from sixfs.vfs.problems import Problems
from sixfs.views.protocol import Context
from tests.safe_samples import CONFIGS, OURS, THEIRS


@pytest.fixture
def new_tree(tmp_path):
    """Makes a writable tree over a new folder, with no mount. The result is its root and that folder."""
    folders, descriptors = (tmp_path / str(number) for number in itertools.count()), []

    def make(config=CONFIGS["binary"], kind=capabilities.POSIX):
        def envelope():
            may_block()  # as when a passphrase's LOCK is not ready
            return new_envelope(config, [OURS.public, THEIRS.public])

        (folder := next(folders)).mkdir()
        descriptors.append(os.open(folder, os.O_RDONLY))
        keyring = safe.Keyring(identities=[OURS])
        audience = Audience([OURS.public], {"theirs.pub": [THEIRS.public]})
        policy = InferringPolicy(audience, KnownKeys(), lambda path, text: None)
        sealer = Sealer(policy, keyring, envelope, lambda: new_envelope(config, [OURS.public]))
        mirror = Mirror(Context(keyring), Problems(), 1, descriptors[-1], LoopGuard(list), sealer=sealer)
        mirror.capabilities = kind
        return roots.folder_root(mirror), folder

    yield make
    for fd in descriptors:
        os.close(fd)
