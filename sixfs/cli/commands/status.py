"""`sixfs status`."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click

from sixfs.cli import options
from sixfs.errors import Failure, about
from sixfs.fuse.control import Mount, mounts, resolved
from sixfs.text import json_text, printable

ASKED_AT_ONCE = 32
_STATES = {
    "dead": "dead: its daemon has ended; 'sixfs unmount' clears it",
    "silent": "its daemon does not answer; 'sixfs unmount --force' detaches it",
    "private": "another user's mount",
}


@click.command("status")
@click.argument("mountpoint", type=options.UntouchedPath(), required=False)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
def command(mountpoint: str | None, as_json: bool) -> None:
    """List the mounts, why recent operations on them failed, and which files are not saved.

    \b
    Examples:
      sixfs status
      sixfs status ~/secrets --json
    """
    with ThreadPoolExecutor(ASKED_AT_ONCE) as pool:  # so that the waits for silent daemons do not add up
        reports = list(pool.map(_report, [_holding(mountpoint)] if mountpoint else mounts()))
    if as_json:
        click.echo(json_text(reports), nl=False)
        return
    for line in [line for report in reports for line in _lines(report)] or ["nothing is mounted"]:
        click.echo(printable(line))


def _holding(path: str) -> Mount:
    with about(path):
        real = resolved(path)
    around = [mount for mount in reversed(mounts()) if f"{real}/".startswith(f"{mount.mountpoint}/")]
    if not around:
        raise Failure(f"{path}: not a sixfs mount")
    return max(around, key=lambda mount: len(mount.mountpoint))


def _report(mount: Mount) -> dict[str, Any]:
    try:
        report = mount.report()
        state = "running" if report else "dead"
    except OSError as error:
        report, state = None, "silent" if isinstance(error, TimeoutError) else "private"
    known = {"mountpoint": mount.mountpoint, "source": mount.source, "read_only": mount.is_read_only}
    whole: dict[str, Any] = known | {"state": state, "problems": [], "failed_saves": []} | (report or {})
    said = {(problem["path"], problem["reason"]) for problem in whole["problems"]}
    for path, remark in (report and mount.ask(remarks=True)) or ():
        if (path, remark) not in said:
            whole["problems"].append({"time": time.time(), "path": path, "reason": remark, "count": 1})
    return whole


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"{report['mountpoint']}: {report['source']}"
    if report["state"] != "running":
        yield f"  {_STATES[report['state']]}"
        return
    yield f"  {'read-only' if report['read_only'] else 'read-write'}, process {report['pid']}"
    if report["new_files"] and not report["read_only"]:
        yield f"  {report['new_files']}"
    unsaved = {problem["path"] for problem in report["failed_saves"]}
    for problem in report["problems"]:
        if not (problem["path"] in unsaved and problem["reason"].startswith("not saved")):
            yield f"  {_line(problem)}"
    if unsaved:
        yield "  NOT SAVED, as their last save failed:"
        yield from (f"    {_line(problem)}" for problem in report["failed_saves"])


def _line(problem: dict[str, Any]) -> str:
    when = time.strftime("%b %d %H:%M:%S", time.localtime(problem["time"]))
    repeats = f" ({problem['count']} times)" if problem["count"] > 1 else ""
    return f"{when}  {problem['path']}: {problem['reason']}{repeats}"
