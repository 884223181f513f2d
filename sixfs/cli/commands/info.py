"""`sixfs info`."""

from collections.abc import Iterable, Iterator
from typing import Any

import click

from sixfs.cli import inputs, options
from sixfs.cli.credential_options import credential_options
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault.locating import Keyrings
from sixfs.text import aligned, json_text, printable


@click.command("info")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object.")
@options.codec_plugins
@credential_options
def command(file: str, as_json: bool, codec_plugins: tuple[str, ...], credentials: Credentials) -> None:
    """Describe a file. This needs no key, unless a vault hides the file's name.

    \b
    Examples:
      sixfs info photos.6cy
      sixfs info flows.ntcf --json
    """
    with inputs.opened(file, Keyrings(credentials, file), codec_plugins, needs_key=False) as (
        kind,
        source,
        context,
    ):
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
        for index, line in enumerate(_value_lines(value)):
            yield f"{'' if index else key.replace('_', ' '):{width}}{line}"


def _value_lines(value: Any) -> Iterable[str]:
    """A list has a line for each item. A list of records, such as a schema's columns, is a table."""
    match value:
        case [dict() as first, *_]:
            heading = [key.replace("_", " ").upper() for key in first]
            return aligned([heading, *([_text(record[key]) for key in first] for record in value)])
        case [_, *_]:
            return map(_text, value)
    return [_text(value)]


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
    return str(value)
