"""`sixfs unpack`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import BinaryIO

import click

from formats import Source
from formats.paths import make_folders, reachable
from formats.remote.protocol import RemoteError
from formats.remote.urls import is_url, name_of, shown
from formats.safe.payload.layout import read_layout
from formats.source import chunks
from formats.storage.modes import PRIVATE
from formats.storage.pending import created, refuse_to_replace
from sixfs.actions.extract import extract, total_size
from sixfs.actions.restoring import Lost
from sixfs.actions.vault.batches import failure_of
from sixfs.actions.vault.unpacking import Folder
from sixfs.cli import inputs, options, outputs
from sixfs.cli.batch import Batch, Item, subject_of
from sixfs.cli.credential_options import vault_credential_options
from sixfs.cli.outputs import is_standard_output
from sixfs.cli.progress import print_line, progress_bar
from sixfs.errors import BAD_USAGE, DAMAGED, Failure, about
from sixfs.keys import salts
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.vault.files import VaultKeyring, link_target
from sixfs.keys.vault.finding import refuse_plaintext
from sixfs.keys.vault.keyfile import KEY_FILE_NAME
from sixfs.keys.vault.locating import Keyrings, Located
from sixfs.signals import cleaning_up_first
from sixfs.views.content import Content, Directory, File
from sixfs.views.kinds import KINDS, NTCF, SAFE, SIXCY, SLZ, Kind, kind_by_name


@click.command("unpack")
@options.input_files
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    type=click.Path(allow_dash=True, readable=False),
    help="The file or folder to write; - is standard output.",
)
@options.force
@options.verify_late
@options.codec_plugins
@vault_credential_options
def command(
    files: tuple[str, ...],
    output: str | None,
    force: bool,
    verify_late: bool,
    codec_plugins: tuple[str, ...],
    credentials: Credentials,
) -> int:
    """Decrypt, decompress or extract, with no mount.

    OUT defaults to FILE without its suffix. A table becomes JSON lines, or CSV if OUT ends in .csv. With
    several files, or a folder of them, OUT is a folder. A vault gives back its whole tree. If a part is
    lost, the exit code is 4.

    \b
    Examples:
      sixfs unpack photos.6cy -o ~/Pictures/trip
      sixfs unpack notes.txt.safe -o - | less
      sixfs unpack flows.ntcf -o flows.csv
      sixfs unpack ~/vault -o /dev/shm/plain
    """
    guard_secrets()
    keyrings = Keyrings(credentials, subject_of(files))
    batch = Batch(files, KINDS, keyrings)
    check_archive = partial(batch.check_archive, credentials=credentials)
    unpacker = Unpacker(keyrings, codec_plugins, force, verify_late, check_archive)
    is_piped = output is not None and is_standard_output(output)

    def unpack(item: Item) -> None:
        if item.vault and is_piped:
            for path in _files_in(item.vault, batch.failed):
                try:
                    unpacker.unpack(path, output)
                except Failure as failure:
                    batch.failed(failure)
        elif item.vault:
            target = os.path.join(output, item.name).rstrip("/") or "/" if output else item.path
            unpacker.unpack_vault(item.vault, target, batch.failed)
        elif batch.is_single or output is None or is_piped:
            unpacker.unpack(item.path, output)
        else:
            unpacker.unpack(item.path, into=os.path.join(output, os.path.dirname(item.name)))

    with nullcontext() if is_piped else cleaning_up_first():
        batch.run("unpacking", unpack, beside_output=is_piped)
    for failure in unpacker.make_symlinks():
        batch.failed(failure)
    return batch.code


@dataclass
class Unpacker:
    """Writes out what is inside each file of one command."""

    keyrings: Keyrings
    codec_plugins: tuple[str, ...]
    overwrite: bool
    verify_late: bool
    check_archive: Callable[[Source], None]

    def __post_init__(self) -> None:
        self._written: dict[str, str] = {}  # each output's input
        self._symlinks: dict[str, str] = {}
        self._check_folder = cache(refuse_plaintext)

    def unpack(self, file: str, output: str | None = None, *, into: str | None = None) -> None:
        """Write to `output`, or else under the usual name: in the folder `into`, or beside `file`."""
        if output == "-" and _is_key_file_for_git(file):
            print_line("The key file of a sixfs vault. It holds a private key, and is not shown.")
            return
        losses = []
        with inputs.opened(file, self.keyrings, self.codec_plugins) as (kind, source, context):
            if kind is SIXCY:
                self.check_archive(source)
            output = output or _default_output(self._plain_path(file), kind)
            if into:
                output = os.path.join(into, os.path.basename(output))
            rows = "rows.csv" if output.lower().endswith(".csv") else "rows.jsonl"
            if outputs.is_standard_output(output):
                output = "-"
            else:
                self._claim(output, file, makes_folders=bool(into))
            # A file gets its name only after the last check.
            is_late = self.verify_late or output != "-"
            content: Content | None = kind.module.view(
                source, replace(context, verify_late=is_late, note_loss=lambda: losses.append(file))
            )
            if isinstance(content, Directory) and kind is NTCF:
                content = content.lookup(rows)
            is_link = isinstance(context.keyring, VaultKeyring) and salts.is_symlink(read_layout(source).salt)
            if is_link and output != "-":
                self._symlinks[output] = link_target(_only_file(file, content).open())
            elif isinstance(content, Directory) and output != "-":
                mask = PRIVATE if outputs.is_encrypted(file) else outputs.mask_for(output, [file])
                self._extract(content, file, output, mask)
            else:
                self._write(_only_file(file, content), file, kind, output)
        if losses:
            raise Failure(f"{shown(file)}: only what was recovered has been unpacked", DAMAGED)

    def unpack_vault(self, place: Located, output: str, failed: Callable[[Failure], None]) -> None:
        """Write one of its folders as `output`. An entry that cannot be read stops no other."""
        refuse_plaintext(output)
        top = Folder(place.tree, place.node, lambda node, error: failed(failure_of(place.label(node), error)))
        lost: list[Lost] = []
        with about(output):
            make_folders(os.path.dirname(output))
        with about(place.label(place.node)):
            self._extract(top, place.label(place.node), output, PRIVATE, lost)
        for path, error in lost:
            failed(failure_of(os.path.join(place.label(place.node), path), error))

    def make_symlinks(self) -> Iterator[Failure]:
        """A vault's symlinks come last, so that nothing is written through one."""
        for path, target in self._symlinks.items():
            try:
                with about(path):
                    if self.overwrite:
                        with suppress(FileNotFoundError):
                            os.unlink(reachable(path))
                    os.symlink(target, reachable(path))
            except Failure as failure:
                yield failure

    def _plain_path(self, file: str) -> str:
        place = None if file == "-" or is_url(file) else self.keyrings.locate(file)
        return place.label(place.node) if place else file

    def _extract(
        self, root: Directory, file: str, output: str, mask: int, lost: list[Lost] | None = None
    ) -> None:
        total = total_size(root) if sys.stderr.isatty() else None
        with progress_bar(shown(file), total) as progress, _about_output(output):
            extract(
                root,
                output,
                overwrite=self.overwrite,
                progress=progress,
                may_fork=not is_url(file),
                mask=mask,
                check_replaced=outputs.keep_encrypted,
                lost=lost,
            )

    def _write(self, content: File, file: str, kind: Kind, output: str) -> None:
        if output != "-":
            with about(output):
                refuse_to_replace(output, overwrite=self.overwrite)
            is_taken = file != "-" and all(os.path.exists(reachable(path)) for path in (file, output))
            if is_taken and os.path.samefile(reachable(file), reachable(output)):
                raise Failure(f"{output}: this is the input; choose another name", BAD_USAGE)
        source = content.open()
        if output != "-":
            outputs.keep_encrypted(output, source)
        with (
            _about_output("standard output" if output == "-" else output),
            self._created(file, kind, output) as stream,
            progress_bar(shown(file), source.size, beside_output=output == "-") as progress,
        ):
            for chunk in chunks(source):
                stream.write(chunk)
                progress(len(chunk))

    def _created(self, file: str, kind: Kind, output: str) -> AbstractContextManager[BinaryIO]:
        if output == "-":
            return nullcontext(sys.stdout.buffer)
        if kind is SLZ:
            return outputs.created_like(file, output, overwrite=self.overwrite)
        mode = 0o600 if kind is SAFE else 0o666 & outputs.mask_for(output, [file])
        return created(output, overwrite=self.overwrite, mode=mode)

    def _claim(self, output: str, file: str, *, makes_folders: bool) -> None:
        folder = os.path.dirname(output) or "."
        self._check_folder(output if os.path.isdir(reachable(output)) else folder)
        if (other := self._written.setdefault(os.path.abspath(output), file)) != file:
            raise Failure(f"{file}: {output} is the output of {other} already")
        if makes_folders and not os.path.isdir(reachable(folder)):
            if os.path.lexists(reachable(folder)):
                raise Failure(f"{folder}: not a folder; with several files, OUT has to be one")
            with about(folder):
                make_folders(folder)


def _files_in(place: Located, failed: Callable[[Failure], None]) -> Iterator[str]:
    nodes = place.tree.below(place.node, lambda node, error: failed(failure_of(place.label(node), error)))
    return (place.label(node) for node in nodes if node.meaning.is_safe)


def _default_output(file: str, kind: Kind) -> str:
    if file == "-":
        return "-"
    file = name_of(file) if is_url(file) else file
    if kind_by_name(os.path.basename(file)) is not kind:
        raise Failure(
            f"{file}: its name does not end in {kind.suffix}, so name the output with -o", BAD_USAGE
        )
    return file[: -len(kind.suffix)] + ".jsonl" * (kind is NTCF)


def _only_file(file: str, content: Content | None) -> File:
    while isinstance(content, Directory) and len(entries := list(content.entries())) == 1:
        content = entries[0][1]
    if not isinstance(content, File):
        raise Failure(f"{file}: only an archive of one file can go to standard output", BAD_USAGE)
    return content


def _is_key_file_for_git(file: str) -> bool:
    """A diff driver is run on every SAFE file of a vault that has no `.gitattributes` yet."""
    return "GIT_EXEC_PATH" in os.environ and bool(KEY_FILE_NAME.search(os.path.basename(file)))


@contextmanager
def _about_output(output: str) -> Iterator[None]:
    """Report an `OSError` under the output's name. What is the input's passes on."""
    try:
        yield
    except RemoteError:
        raise
    except OSError as error:
        with about(
            error.filename if isinstance(error.filename, str) and output in error.filename else output
        ):
            raise
