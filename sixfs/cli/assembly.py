"""Puts a mount's tree together: its root, its keys, and whether and how it can be written."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from formats import FileSource, Locked
from formats.cache import DEFAULT_CAPACITY, Cache
from formats.remote.urls import is_url, name_of, shown
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG, Config
from formats.storage.probing import probed
from sixfs import mount_table
from sixfs.errors import BAD_USAGE, Failure
from sixfs.fuse import control
from sixfs.keys import defaults
from sixfs.keys.archives import refuse_unless_encrypted
from sixfs.keys.credentials import Credentials
from sixfs.keys.sealing import Sealer
from sixfs.keys.vault import access, git
from sixfs.keys.vault.finding import vault_of
from sixfs.keys.vault.heads import open_vault
from sixfs.keys.vault.mounted import MountedVault, sealer_for
from sixfs.tree import roots
from sixfs.tree.mirror.loops import LoopGuard
from sixfs.tree.mirror.number_record import NumberRecord
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.subjects import subject_claim
from sixfs.tree.mirror.survey import header_of, headers_below
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import FolderNode
from sixfs.tree.problems import Problems
from sixfs.tree.vaults.folders import OrdinaryFolder, VaultFolder
from sixfs.tree.vaults.foreign import SafeOnlyFolder
from sixfs.tree.views.kinds import SAFE, SIXCY, Kind, kind_by_name
from sixfs.tree.views.layers import MAX_DEPTH, require_safe
from sixfs.tree.views.protocol import Context


@dataclass(frozen=True, kw_only=True)
class Request:
    source: str
    mountpoint: str | None
    credentials: Credentials
    read_only: bool = False
    write: bool = False
    recursive: bool = False
    tables: bool = False
    fuse_options: frozenset[str] = frozenset()
    cache_size: int = DEFAULT_CAPACITY
    idle: int | None = None
    recipients: tuple[str, ...] = ()
    config: Config = DEFAULT_CONFIG
    codec_plugins: tuple[str, ...] = ()
    notify: bool = False
    thumbnails: bool = False
    verify_late: bool = False
    open_index: bool = False
    is_quiet: bool = False

    @property
    def depth(self) -> int:
        return MAX_DEPTH if self.recursive else 1

    def context(self, keyring: Keyring) -> Context:
        return Context(keyring, Cache(self.cache_size), self.codec_plugins, verify_late=self.verify_late)


class Tree(NamedTuple):
    root: FolderNode
    mount: Mount
    new_files: str | None
    """A sentence on who they are locked to."""
    vault: str | None = None
    """The real path of the vault that the source is in."""
    kind: Kind | None = None
    """The format of a source that is one file, and in no vault."""


def tree_for(request: Request, source: str, problems: Problems) -> Tree:
    """`source` is the real path of the request's, unless that is a URL."""
    if request.write:
        return _of_writable_archive(request, source, problems)
    request = replace(request, read_only=request.read_only or request.tables)
    tree = _on_server(request, problems) if is_url(request.source) else _on_disk(request, source, problems)
    if not request.tables:
        return tree
    tables = tree.root.tables() if is_url(request.source) or os.path.isdir(source) else None
    if tables is None:
        raise Failure(f"{shown(request.source)}: --tables needs a folder", BAD_USAGE)
    tables.parent = None
    return tree._replace(root=tables, new_files=None)


def decrypts(request: Request, tree: Tree) -> bool:
    """Whether the mount can come to show what is encrypted on a disk or a server."""
    credentials, may_hold_safe = request.credentials, request.recursive or tree.kind in (None, SAFE)
    if credentials.passphrases and (may_hold_safe or tree.kind is SIXCY):
        return True
    if may_hold_safe and (credentials.all_identities or tree.mount.is_writable):
        return True
    return not is_url(request.source) and control.is_decrypted(request.source)


def _of_writable_archive(request: Request, source: str, problems: Problems) -> Tree:
    from sixfs.cli.archives import opened_for_writing
    from sixfs.tree.archives.folders import archive_root
    from sixfs.tree.archives.state import ArchiveMount

    credentials = request.credentials
    unfit = {
        "a URL": is_url(request.source),
        "--read-only": request.read_only,
        "--recursive": request.recursive,
        "--tables": request.tables,
        "--recipient": request.recipients,
        "--identity": credentials.identity_files,
        "--sender": credentials.sender_files or credentials.require_sender,
    }
    if what := next((what for what, is_given in unfit.items() if is_given), None):
        raise Failure(f"{shown(request.source)}: --write does not go with {what}", BAD_USAGE)
    if vault_of(request.source) and not os.path.isdir(source):
        raise Locked("it would be a plain file in a vault; mount the vault, and the archive inside that")
    context = request.context(credentials.keyring(source))
    mount = ArchiveMount(
        context, problems, 1, opened_for_writing(source, credentials, context, open_index=request.open_index)
    )
    return Tree(archive_root(mount), mount, None, kind=SIXCY)


def _on_server(request: Request, problems: Problems) -> Tree:
    from formats.remote import requests
    from formats.remote.ranges import RemoteSource
    from sixfs.tree.remote.roots import file_on_server, folder_on_server, headers_on_server

    name, credentials = shown(request.source), request.credentials
    if request.recipients:
        raise Failure(f"{name}: a URL is read-only, so it takes no --recipient", BAD_USAGE)
    entry, keyring = requests.stat(request.source), credentials.keyring(name.rstrip("/"))
    mount = Mount(request.context(keyring), problems, request.depth)
    if not entry.is_folder:
        subject = subject_claim(file := RemoteSource(entry), name_of(entry.url), mount.depth)
        if subject.layers[0] is SIXCY:
            refuse_unless_encrypted(file, credentials)
        return Tree(file_on_server(mount, entry, subject), mount, None, kind=subject.layers[0])
    root = folder_on_server(mount, entry)
    defaults.for_folder(name, list(headers_on_server(entry)), credentials, keyring, (), None, problems.remark)
    return Tree(root, mount, None)


def _on_disk(request: Request, source: str, problems: Problems) -> Tree:
    is_folder = os.path.isdir(source)
    folder, name = (source, "") if is_folder else os.path.split(source)
    try:
        root_fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:
        if is_folder:
            raise
        root_fd = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    credentials, vault = request.credentials, vault_of(request.source)
    keyring = access.member_keyring(vault, credentials) if vault else credentials.keyring(source)
    context = request.context(keyring)
    loop_guard = LoopGuard(mount_table.mountpoints)
    mirror = Mirror(context, problems, request.depth, root_fd, loop_guard)
    if not mirror.capabilities.has_true_inodes:
        mirror.numbering.resume(NumberRecord(folder))
    if vault:
        return _in_vault(request, mirror, vault, source, name)
    return _of_folder(request, mirror, source) if is_folder else _of_file(request, mirror, name)


def _of_folder(request: Request, mirror: Mirror, source: str) -> Tree:
    credentials = request.credentials
    config = None if request.read_only or credentials.require_sender else request.config
    headers = list(headers_below(source, mount_table.mountpoints()))
    sealer, sentence = defaults.for_folder(
        source, headers, credentials, mirror.keyring, request.recipients, config, mirror.problems.remark
    )
    if sealer and not _allow_saves(mirror, sealer):
        sentence = None
    kind = SafeOnlyFolder if credentials.require_sender else OrdinaryFolder
    return Tree(roots.folder_root(mirror, kind), mirror, sentence)


def _of_file(request: Request, mirror: Mirror, name: str) -> Tree:
    credentials, sentence = request.credentials, None
    if request.recipients:
        raise Failure(
            f"{request.source}: --recipient is for folders; use 'sixfs lock add' on a file", BAD_USAGE
        )
    subject = roots.subject_of(mirror, name)
    if credentials.require_sender:
        require_safe(subject.layers)
    if subject.layers[0] is SIXCY:
        with FileSource(name, dir_fd=mirror.root_fd) as file:
            refuse_unless_encrypted(file, credentials)
    if subject.layers == (SAFE,) and not (request.read_only or credentials.require_sender):
        read_header = partial(header_of, mirror.root_fd, name)
        if _allow_saves(
            mirror, defaults.for_file(read_header, credentials, mirror.keyring, mirror.problems.remark)
        ):
            sentence = f"new files get the LOCKs of {name}"
    return Tree(roots.file_root(mirror, subject), mirror, sentence, kind=subject.layers[0])


def _in_vault(request: Request, mirror: Mirror, top: str, source: str, name: str) -> Tree:
    """The vault's top stays open for as long as the mount lasts."""
    if request.recipients:
        raise Failure(
            f"{request.source}: a vault's files take no --recipient; use 'sixfs vault add'", BAD_USAGE
        )
    top_fd, own, sentence = os.open(top, os.O_RDONLY | os.O_DIRECTORY), mirror.context.keyring, None
    vault = access.check_sender(open_vault(top, top_fd, own), request.credentials)
    mounted = MountedVault(top, top_fd, own, vault)
    mirror.keyring = mounted.keyring
    subject = roots.subject_of(mirror, name) if name else None
    if subject and not (subject.layers[0] is SAFE and kind_by_name(name) is SAFE):
        raise Locked(f"foreign: a plain file; {VaultFolder.remedy}")
    if reason := vault.why_read_only:
        mirror.problems.report("", f"read-only, as {reason}")
    elif not request.read_only and (subject is None or subject.layers == (SAFE,)):
        access.hold_key(top, top_fd)
        if _allow_saves(mirror, sealer_for(mounted, vault, own, request.config)):
            sentence = "new files are locked to the vault, for all of its members"
            git.write_attributes(top_fd)
    if subject:
        return Tree(roots.file_root(mirror, subject, VaultFolder), mirror, sentence, top)
    root = roots.folder_root(mirror, VaultFolder)
    if isinstance(root, VaultFolder) and source == top:
        root.make_top()
    return Tree(root, mirror, sentence, top)


def _allow_saves(mirror: Mirror, sealer: Sealer) -> bool:
    """Make the mount writable, unless no save on its source could be all or nothing."""
    mirror.capabilities = probed(mirror.root_fd)
    if reason := mirror.capabilities.no_safe_save:
        remedy = "with rclone, mount it with --vfs-cache-mode writes"
        mirror.problems.report(
            "", f"read-only, as the source's filesystem allows no safe save: {reason}; {remedy}"
        )
        return False
    mirror.sealer = sealer
    return True
