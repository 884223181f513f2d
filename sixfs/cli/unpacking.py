"""Writes out what is inside a file, for `sixfs unpack`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from formats.remote.protocol import RemoteError
from formats.remote.urls import is_url, name_of, shown
from formats.safe.payload.layout import read_layout
from formats.source import chunks
from formats.storage.pending import created, refuse_to_replace
from sixfs.cli import inputs
from sixfs.cli.extract import extract, total_size
from sixfs.cli.progress import progress_bar
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys import salts
from sixfs.keys.vault.access import Keyrings
from sixfs.keys.vault.files import VaultKeyring, link_target
from sixfs.keys.vault.finding import refuse_plaintext
from sixfs.tree.views.content import Content, Directory, File
from sixfs.tree.views.kinds import NTCF, SAFE, Kind, kind_by_name


class Unpacker:
    def __init__(self, keyrings: Keyrings, codec_plugins: tuple[str, ...], overwrite: bool) -> None:
        self._keyrings, self._codec_plugins, self._overwrite = keyrings, codec_plugins, overwrite
        self._written: dict[str, str] = {}  # each output's input
        self._symlinks: dict[str, str] = {}
        self._check_folder = cache(refuse_plaintext)

    def unpack(self, file: str, output: str | None = None, *, into: str | None = None) -> None:
        """Write to `output`, or else under the usual name: in the folder `into`, or beside `file`."""
        with inputs.opened(file, self._keyrings, self._codec_plugins) as (kind, source, context):
            output = output or _default_output(file, kind)
            if into:
                output = os.path.join(into, os.path.basename(output))
            if output != "-":
                self._claim(output, file, make_folders=bool(into))
            content: Content | None = kind.module.view(source, context)
            if isinstance(content, Directory) and kind is NTCF:
                content = content.lookup("rows.csv" if output.lower().endswith(".csv") else "rows.jsonl")
            is_link = isinstance(context.keyring, VaultKeyring) and salts.is_symlink(read_layout(source).salt)
            if is_link and output != "-":
                self._symlinks[output] = link_target(_only_file(file, content).open())
            elif isinstance(content, Directory) and output != "-":
                total = total_size(content) if sys.stderr.isatty() else None
                with progress_bar(shown(file), total) as progress, _about_output(output):
                    extract(
                        content,
                        output,
                        overwrite=self._overwrite,
                        progress=progress,
                        may_fork=not is_url(file),
                    )
            else:
                mode = 0o600 if kind is SAFE else 0o666
                _write(_only_file(file, content), file, output, overwrite=self._overwrite, mode=mode)

    def make_symlinks(self) -> Iterator[Failure]:
        """A vault's symlinks come last, so that nothing is written through one."""
        for path, target in self._symlinks.items():
            try:
                with about(path):
                    if self._overwrite:
                        with suppress(FileNotFoundError):
                            os.unlink(path)
                    os.symlink(target, path)
            except Failure as failure:
                yield failure

    def _claim(self, output: str, file: str, *, make_folders: bool) -> None:
        folder = os.path.dirname(output) or "."
        self._check_folder(output if os.path.isdir(output) else folder)
        if (other := self._written.setdefault(os.path.abspath(output), file)) != file:
            raise Failure(f"{file}: {output} is the output of {other} already")
        if make_folders and not os.path.isdir(folder):
            if os.path.lexists(folder):
                raise Failure(f"{folder}: not a folder; with several files, OUT has to be one")
            with about(folder):
                os.makedirs(folder)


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


def _write(content: File, file: str, output: str, *, overwrite: bool, mode: int) -> None:
    if output != "-":
        with about(output):
            refuse_to_replace(output, overwrite=overwrite)
        if file != "-" and os.path.exists(output) and os.path.samefile(file, output):
            raise Failure(f"{output}: this is the input; choose another name", BAD_USAGE)
    source = content.open()
    with (
        _about_output("standard output" if output == "-" else output),
        created(sys.stdout.buffer if output == "-" else output, overwrite=overwrite, mode=mode) as stream,
        progress_bar(shown(file), source.size, beside_output=output == "-") as progress,
    ):
        for chunk in chunks(source):
            stream.write(chunk)
            progress(len(chunk))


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
