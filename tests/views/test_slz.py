import gc
import os

import pytest

from formats import BytesSource, Damaged
from formats.blocking import WouldBlock, hurried
from sixfs.views import slz
from sixfs.views.protocol import Context
from tests.formats.slz.samples import MIB, WRONG_HASH, built, changed, records


def view(file, context=None):
    return slz.view(BytesSource(file), context or Context())


def test_the_size_is_known_at_once_but_the_first_open_takes_a_worker():
    with hurried():
        file = view(built(b"content"))
        assert file.known_size() == 7
        with pytest.raises(WouldBlock):
            file.open()
    opened = file.open()
    assert opened.read_at(0, 99) == b"content"
    with hurried():
        assert file.open() is opened


def test_a_damaged_file_stays_failed_after_its_reader_is_gone():
    file = view(WRONG_HASH.read_bytes())
    with pytest.raises(Damaged):
        file.open().read_at(file.size() - 1, 1)
    for _ in range(5):
        view(built(b"another")).open()
    with pytest.raises(Damaged, match="BLAKE3"):
        file.open()


def test_files_that_are_no_longer_open_hold_no_descriptors():
    files = [view(one) for one in [built(records(5 * MIB))] * 12]
    gc.collect()
    before = len(os.listdir("/proc/self/fd"))
    for file in files:
        assert file.open().read_at(0, 6) == b"record"
    assert len(os.listdir("/proc/self/fd")) <= before + 2


def test_a_repaired_trailer_is_reported():
    good, warnings = built(b"content"), []
    source, context = BytesSource(changed(good, -40, b"\0\0\0")), Context(warn=warnings.append)
    assert slz.view(source, context).open().read_at(0, 7) == b"content"
    slz.verify(source, context, lambda count: None)
    assert warnings == ["the trailer is damaged, but Reed-Solomon repairs it (3 of 64 bytes)"] * 2
    assert slz.describe(source, context)["repaired_trailer_bytes"] == 3
