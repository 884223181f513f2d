"""A program that was written for a release keeps working."""

import json
import re
import sys

import pytest

from tests.programs import DATA, ROOT, SIXFS, run
from tests.release import interface, public


def test_every_released_name_is_where_it_was_and_takes_what_it_took(latest, tmp_path):
    released = json.loads((latest / "library.json").read_text())
    assert released["formats.safe.open"] == {"parameters": ["file", "*", "keyring"]}
    assert list(interface.breaks(released, interface.library(tmp_path))) == []


def test_the_list_of_public_names_has_all_that_the_manual_imports_and_none_that_is_missing(tmp_path):
    lists = public.NAMES | public.MEMBERS
    listed = {f"{owner}.{name}" for owner, names in lists.items() for name in names.split()}
    assert set(interface.library(tmp_path)) == listed
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md") if page.stem != "architecture")
    used = {f"formats.{name}" for name in re.findall(r"\b((?:sixcy|safe|slz|ntcf|remote)\.\w+)[(\[]", manual)}
    used |= {".".join(pair) for pair in re.findall(r"from (formats\.[\w.]+) import (\w+)", manual)}
    assert "formats.remote.open" in used and used <= listed


def test_every_released_command_takes_its_arguments_and_options(latest):
    released = json.loads((latest / "commands.json").read_text())
    assert released["sixfs pack (.6cy) --solid"]["takes_value"] is False
    assert list(interface.breaks(released, interface.commands())) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "program",
    [
        [SIXFS],
        [sys.executable, "-m", "sixfs"],
        [sys.executable, "-c", "import sixfs.cli.main as m; m.main()"],
    ],
    ids=["command", "module", "script that an older install made"],
)
@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("verify slz/x86.slz", 0),
        ("verify absent.slz", 1),
        ("unmount slz", 1),
        ("verify --no-such-option", 2),
        ("query ntcf/flow-zstd.ntcf --where dstport=", 2),
        ("verify safe/defaults.txt.safe", 3),
        ("verify slz-damaged/x86_wrong_hash.slz", 4),
        ("info README.md", 4),
    ],
)
def test_the_exit_codes_are_as_released(program, arguments, code):
    assert run(*program, *arguments.split(), cwd=DATA, code=None).returncode == code


@pytest.mark.parametrize(
    ("now", "is_break"),
    [
        ("a b=1 * c d=2", False),
        ("a b=1 e=3 * c d=2 f=4", False),
        ("a=0 b=1 c=0 d=2", False),
        ("a * b=1 c d=2", True),
        ("a e=3 b=1 * c d=2", True),
        ("x b=1 * c d=2", True),
        ("a b=5 * c d=2", True),
        ("a b=1 * c d", True),
        ("a b=1 * c", True),
        ("a b=1 * c d=2 e", True),
    ],
)
def test_this_check_tells_a_changed_signature_from_a_grown_one(now, is_break):
    then = {"f": {"parameters": ["a", "b=1", "*", "c", "d=2"]}}
    assert bool(list(interface.breaks(then, {"f": {"parameters": now.split()}}))) == is_break


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"c": {"arguments": [{"required": False, "many": True}]}}, False),
        ({"c --x": {"choices": ["a", "b", "c"], "default": "a"}, "c --y": {"required": False}}, False),
        ({"c": {"arguments": []}}, True),
        ({"c": {"arguments": [{"required": True, "many": False}] * 2}}, True),
        ({"c --x": {"choices": ["a"], "default": "a"}}, True),
        ({"c --x": {"choices": ["a", "b"], "default": "b"}}, True),
        ({"c --x": None}, True),
        ({"c --y": {"required": True}}, True),
    ],
)
def test_this_check_tells_a_changed_command_from_a_grown_one(change, is_break):
    then = {
        "c": {"arguments": [{"required": True, "many": False}]},
        "c --x": {"choices": ["a", "b"], "default": "a"},
    }
    now = {name: facts for name, facts in (then | change).items() if facts is not None}
    assert bool(list(interface.breaks(then, now))) == is_break
