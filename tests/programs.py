"""Runs sixfs and other programs as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SIXFS = Path(sys.executable).with_name("sixfs")
PASSPHRASE = "correct horse battery staple"


def missing(what):
    """Skip on a developer's machine, but never in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


def run(program, *arguments, code=0, input=b"", timeout=120, **options):
    """Run with no terminal, check the exit code (unless it is None), and return the result, in bytes."""
    if not shutil.which(program):
        missing(program)
    result = subprocess.run(
        [program, *(a if isinstance(a, bytes) else str(a) for a in arguments)],
        input=input,
        capture_output=True,
        timeout=timeout,
        check=False,
        start_new_session=True,
        **options,
    )
    assert code in (None, result.returncode), (result.returncode, result.stdout[-2000:], result.stderr)
    return result


def sixfs(*arguments, **options):
    result = run(SIXFS, *arguments, **options)
    assert b"Traceback" not in result.stderr, result.stderr.decode(errors="replace")
    return result
