import re

from formats import BytesSource, FormatError
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.locks import header
from formats.safe.locks.header import read_header
from tests.safe_samples import OURS, THEIRS, write


def parsed(data):
    try:
        return read_header(BytesSource(data))
    except FormatError as error:
        return repr(error)


def test_the_usual_header_is_parsed_as_any_other_whatever_byte_is_changed(tmp_path, monkeypatch):
    files = [
        write(tmp_path / "a.safe", b"text" * 2000, DEFAULT_CONFIG, locks).read_bytes()
        for locks in ([OURS.public], [OURS.public, THEIRS.public])
    ]
    variants = [
        data[:at] + new + data[at + 1 :]
        for data in files
        for at in range(500)
        for new in (b"", b"-", b" ", b"\n", b"\r", b"\xff", b"\n\n")
    ] + [files[0][:at] for at in range(500)]
    assert header._USUAL.match(files[0])
    quickly = list(map(parsed, variants))
    monkeypatch.setattr(header, "_USUAL", re.compile(rb"(?!)"))
    assert quickly == list(map(parsed, variants))
