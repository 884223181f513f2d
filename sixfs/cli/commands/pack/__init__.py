"""`sixfs pack`: hands over to the module of the format that OUT's suffix names."""

import os
from typing import Any, cast

import click

from sixfs.cli import options
from sixfs.cli.outputs import is_standard_output
from sixfs.imports import imported_with_numpy
from sixfs.keys.vault.finding import refuse_plaintext, vault_of
from sixfs.views.kinds import KINDS, SAFE, SIXCY, kind_by_name


class ByOutputSuffix(click.Command):
    """Each format has its own options, so the output's name is found before anything is parsed."""

    def make_context(
        self, info_name: str | None, args: list[str], parent: click.Context | None = None, **extra: Any
    ) -> click.Context:
        output = _output(args)
        name, is_parsed = os.path.basename(output), not extra.get("resilient_parsing")
        is_in_vault = (
            is_parsed
            and name
            and not kind_by_name(name)
            and not is_standard_output(output)
            and vault_of(output)
        )
        if kind := SAFE if is_in_vault else kind_by_name(name):
            if kind is not SAFE and not is_standard_output(output) and is_parsed:
                refuse_plaintext(output)
            is_both = kind is SAFE and kind_by_name(SAFE.shown_name(name)) is SIXCY
            module = imported_with_numpy(f"{__name__}.{'sixcy_safe' if is_both else kind.module_name}")
            packer = cast(click.Command, module.command)
            return packer.make_context(info_name, args, parent, **extra)
        return super().make_context(info_name, args, parent, **extra)


def _output(arguments: list[str]) -> str:
    scout = click.Command(None, params=[click.Option(["-o", "--output"])], add_help_option=False)
    context = scout.make_context(None, list(arguments), resilient_parsing=True, ignore_unknown_options=True)
    return str(context.params["output"] or "")


@click.command("pack", cls=ByOutputSuffix, context_settings={"ignore_unknown_options": True})
@click.argument("inputs", metavar="INPUT...", nargs=-1, type=click.Path())
@options.output
def command(inputs: tuple[str, ...], output: str) -> None:
    """Write a .6cy, .safe, .slz or .ntcf file, chosen by OUT's suffix.

    Each format has options of its own: see, for one, 'sixfs pack -o x.6cy --help'. To encrypt a folder,
    pack it into X.6cy.safe. An encrypted X.6cy shows its names and hashes, and so needs --open-index.

    \b
    Examples:
      sixfs pack photos/ -o photos.6cy
      sixfs pack photos/ -o photos.6cy.safe -p
      sixfs pack notes.txt -o notes.txt.safe -r alice.pub
      journalctl | sixfs pack - -o journal.log.slz
      sixfs pack eve.json.gz -o flows.ntcf
    """
    raise click.UsageError(
        f"{output}: the name must end in one of {', '.join(kind.suffix for kind in KINDS)}"
    )
