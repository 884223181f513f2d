"""`sixfs info`."""

from collections.abc import Iterator
from typing import Any

import click

from sixfs.cli import inputs, options
from sixfs.cli.credential_options import credential_options
from sixfs.text import json_text, printable


@click.command("info")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object.")
@options.codec_plugins
@credential_options
def command(file: str, as_json: bool, codec_plugins: tuple[str, ...], credentials: object) -> None:
    """Describe a file. This needs no key.

    \b
    Examples:
      sixfs info photos.6cy
      sixfs info flows.ntcf --json
    """
    with inputs.opened(file, None, codec_plugins) as (kind, source, context):
        facts = {"format": kind.suffix[1:], "stored_size": source.size} | kind.module.describe(
            source, context
        )
    if as_json:
        click.echo(json_text(facts), nl=False)
    else:
        for line in _lines(facts):
            click.echo(printable(line))


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    facts = dict(_flattened(facts))
    width = max(map(len, facts)) + 2
    for key, value in facts.items():
        items = value if isinstance(value, list) and value else [value]
        for index, item in enumerate(items):
            yield f"{'' if index else key.replace('_', ' '):{width}}{_text(item)}"


def _flattened(facts: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in facts.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key} ")
        else:
            yield prefix + key, value


def _text(value: object) -> str:
    match value:
        case None | []:
            return "none"
        case bool():
            return "yes" if value else "no"
        case dict():
            return ", ".join(f"{key.replace('_', ' ')} {_text(item)}" for key, item in value.items())
        case list():
            return " ".join(map(_text, value))
    return str(value)
