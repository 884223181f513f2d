"""Options and value types that several commands share."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import click
from click.core import ParameterSource


class Quantity(click.ParamType[int]):
    """A number with an optional unit."""

    def __init__(self, name: str, units: Mapping[str, int], examples: str) -> None:
        self.name = name
        self._units = units
        self._examples = examples

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> int:
        match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]{1,2})?) ?([a-z]*)", str(value).strip().lower())
        if match and (amount := int(float(match[1]) * self._units.get(match[2], 0))) > 0:
            return amount
        self.fail(f"{value!r} is not a {self.name} such as {self._examples}", param, ctx)


def is_given(name: str) -> bool:
    """Whether the user gave this option, if only with its default value."""
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def recipient_files(help: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option("-r", "--recipient", "recipients", metavar="PUBFILE", multiple=True, help=help)


_BYTES = {
    prefix + ending: 1024**power
    for power, prefix in enumerate(["", "k", "m", "g", "t"])
    for ending in ("", "b", "ib")
}
SIZE = Quantity("size", _BYTES, "64K, 256M or 1G")
DURATION = Quantity("duration", {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}, "30s, 10m or 2h")

input_files = click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True, readable=False)
)
open_index = click.option(
    "--open-index", is_flag=True, help="Encrypt a new .6cy, although its names and hashes stay readable."
)
verify_late = click.option(
    "--verify-late", is_flag=True, help="Give out a .slz file's bytes before its hash has been checked."
)
force = click.option("--force", is_flag=True, help="Replace OUT if it exists.")
output = click.option(
    "-o", "--output", metavar="OUT", required=True, type=click.Path(), help="The file to write."
)
recipients = recipient_files("Add a LOCK for this public key; A+B adds one that needs both.")
recipients_only = click.option("--recipients-only", is_flag=True, help="Add no LOCK for a key of your own.")
codec_plugins = click.option(
    "--codec-plugin",
    "codec_plugins",
    metavar="LIBRARY",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, resolve_path=True),
    help="Load a .6cy codec from this shared library, which runs as you.",
)


def together(*options: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """One decorator that adds all of these, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


class UntouchedPath(click.Path):
    """A path that the shell completes, but that click does not `stat`, as its mount may hang."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value
