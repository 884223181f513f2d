"""The manual's examples run, and its links lead somewhere."""

import importlib.util
import os
import re
import shutil
import sys

import pytest

from tests.mount.mounted import ALONE, needs_root
from tests.programs import DATA, PASSPHRASE, ROOT, SIXFS, run

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def run_alone(script, **options):
    needs_root()
    environment = os.environ | {"PATH": f"{SIXFS.parent}:{os.environ['PATH']}"}
    return run(*ALONE, "bash", "-ec", script, env=environment, **options).stdout.decode()


@pytest.mark.slow
@pytest.mark.parametrize("example", blocks("docs/library.md", "python"), ids=lambda code: str(len(code)))
def test_an_example_of_the_library_runs(tmp_path, example):
    assert "assert " in example
    run(sys.executable, "-c", example, cwd=shutil.copytree(DATA, tmp_path / "data"))


@pytest.mark.mount
@pytest.mark.parametrize(
    ("page", "shown"),
    [("README.md", "journal.md:"), ("docs/safe.md", "code is 4711"), ("docs/vaults.md", "code is 4711")],
)
def test_the_commands_of_a_page_run_in_order(tmp_path, monkeypatch, page, shown):
    (askpass := tmp_path / "askpass").write_text(f"#!/bin/sh\necho {PASSPHRASE}\n")
    askpass.chmod(0o755)
    monkeypatch.setenv("SSH_ASKPASS", str(askpass))
    monkeypatch.setenv("DISPLAY", ":none")
    for name in ("docs", "tests/data/ntcf"):
        shutil.copytree(ROOT / name, tmp_path / name)
    pages = [
        page,
        *{"docs/safe.md": ["docs/readers.md"], "docs/vaults.md": ["docs/vault-format.md"]}.get(page, ()),
    ]
    script = "".join(block for one in pages for block in blocks(one, "sh") if "scripts/" not in block)
    assert shown in run_alone(script, cwd=tmp_path)


@pytest.mark.mount
def test_the_demo_runs_and_leaves_nothing_behind(tmp_path, home):
    """With the installing left out, which `scripts/test` has done."""
    (tmp_path / "scripts").mkdir()
    shutil.copy(ROOT / "scripts" / "demo", tmp_path / "scripts")
    (tmp_path / "scripts" / "install").symlink_to(shutil.which("true"))
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    said = run_alone("scripts/demo", cwd=tmp_path).splitlines()
    assert {"The door code is 4711.", "no plaintext on disk", "The key is under the mat.", "Hello."} <= set(
        said
    )
    assert "2500\tmore-flows.ntcf" in said and any(line.startswith("Rows in each ") for line in said)
    assert list(home.rglob("*")) == [home / "tmp"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_module_that_the_architecture_names_is_there():
    names = set(re.findall(r"`((?:sixfs|formats)(?:\.\w+)+)`", (ROOT / "docs/architecture.md").read_text()))
    assert "sixfs.fuse.operations" in names
    assert [name for name in sorted(names) if not importlib.util.find_spec(name)] == []
