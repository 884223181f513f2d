"""Passphrases at mount, and what Argon2 is spent on."""

import shutil
import sys

import pytest

from formats import safe
from sixfs.keys.defaults import POOL_SIZE
from tests.mount.mounted import eventually
from tests.programs import PASSPHRASE, SIXFS, run
from tests.safe_samples import SAMPLES, read
from tests.terminal import Terminal


def test_a_folder_that_needs_a_passphrase_asks_once_since_its_files_prove_it(mount, source, tmp_path):
    shutil.copy(SAMPLES / "empty.txt.safe", source)
    with Terminal(SIXFS, "mount", source, tmp_path / "mount") as terminal:
        terminal.answer(b"Passphrase for source: ", PASSPHRASE.encode())
        assert terminal.exit_code() == 0
        mounted = mount.adopt(tmp_path / "mount")
    (mounted / "new").write_text("text")  # the mount outlives its terminal
    assert read(source / "new.safe", safe.Keyring([PASSPHRASE])) == b"text"


@pytest.mark.parametrize(("again", "code"), [(b"sesame", 0), (b"seasme", 3)])
def test_with_nothing_to_try_it_on_a_passphrase_is_asked_for_twice(mount, source, tmp_path, again, code):
    with Terminal(SIXFS, "mount", source, tmp_path / "mount", "-p") as terminal:
        terminal.answer(b"Passphrase: ", b"sesame")
        terminal.answer(b"again: ", again)
        assert terminal.exit_code() == code
    assert (tmp_path / "mount").exists() == (code == 0)
    if code == 0:
        mount.adopt(tmp_path / "mount")


def test_argon2_runs_off_the_loop_never_for_a_listing_and_once_for_a_lock(mount, source, tmp_path):
    for name in ("defaults", "empty", "edit_profile"):
        shutil.copy(SAMPLES / f"{name}.txt.safe", source)
    log = tmp_path / "runs"
    spy = f"""if True:
        import threading
        from formats.safe.locks import keyring
        from sixfs.cli.main import main

        def logged(step, passphrase, real=keyring._run_kdf):
            with open({str(log)!r}, "a") as log:
                print(step.salt.hex(), threading.current_thread().name, file=log)
            return real(step, passphrase)

        keyring._run_kdf = logged
        main()
    """
    run(
        sys.executable,
        "-c",
        spy,
        "mount",
        source,
        tmp_path / "mount",
        "--passphrase-file",
        "-",
        input=PASSPHRASE.encode(),
    )
    mounted = mount.adopt(tmp_path / "mount")
    eventually(lambda: len(log.read_text().splitlines()) == 1 + POOL_SIZE)
    at_start = log.read_text()
    run("ls", "-lR", mounted)
    assert log.read_text() == at_start
    for _ in range(2):
        run("sh", "-c", "cat * && echo more >> new && sed -i s/a/b/ defaults.txt", cwd=mounted)
    mounted.unmount()
    salts, threads = zip(*(line.split(" ", 1) for line in log.read_text().splitlines()), strict=True)
    assert len(set(salts)) == len(salts) and "MainThread" not in threads[1:]
