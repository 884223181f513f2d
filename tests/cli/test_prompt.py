"""Asking for a passphrase, on a terminal and in dialogs."""

import os

import pytest

from formats import safe
from tests.programs import PASSPHRASE, SIXFS, sixfs
from tests.safe_samples import SAMPLES, read
from tests.terminal import Terminal

SAMPLE = SAMPLES / "defaults.txt.safe"
PINENTRY = """echo OK; while read -r command rest; do
    [ "$command" != GETPIN ] || echo "D correct%20horse battery staple"; echo OK; done"""


def test_a_passphrase_is_asked_for_on_the_terminal_and_not_shown():
    with Terminal(SIXFS, "verify", SAMPLE) as terminal:
        terminal.answer(b"Passphrase for defaults.txt.safe: ", PASSPHRASE.encode())
        assert terminal.exit_code() == 0 and b"horse" not in terminal.screen


def test_interrupting_the_question_ends_quietly():
    with Terminal(SIXFS, "verify", SAMPLE) as terminal:
        terminal.answer(b"Passphrase", b"\x03")
        assert terminal.exit_code() == 130 and b"Traceback" not in terminal.screen


@pytest.mark.parametrize(("again", "code"), [("sésame", 0), ("sesame", 3)])
def test_a_new_passphrase_is_asked_for_twice(tmp_path, again, code):
    with Terminal(SIXFS, "pack", SAMPLE, "-o", tmp_path / "f.safe") as terminal:
        terminal.answer(b"New passphrase: ", "sésame".encode())
        terminal.answer(b"again: ", again.encode())
        assert terminal.exit_code() == code
    assert os.listdir(tmp_path) == ["f.safe"] * (code == 0)
    assert code or read(tmp_path / "f.safe", safe.Keyring(["sésame"])) == SAMPLE.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "script"),
    [("pinentry", PINENTRY), *((name, f"echo {PASSPHRASE}") for name in ("zenity", "kdialog", "askpass"))],
    ids=["pinentry", "zenity", "kdialog", "askpass"],
)
def test_with_no_terminal_a_dialog_asks_if_there_is_a_desktop(tmp_path, name, script):
    (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": str(tmp_path), "SSH_ASKPASS": "askpass"}
    sixfs("verify", SAMPLE, env=environment, code=3)
    assert sixfs("verify", SAMPLE, env=environment | {"DISPLAY": ":99"}).stdout.endswith(b"ok\n")
