"""Puts a mount together: its root, its keys, and whether and how it can be written."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

from formats import FileSource, Locked, Source
from formats.cache import DEFAULT_CAPACITY, Cache
from formats.names import NAME_MAX
from formats.paths import READABLE, SEARCHABLE, reachable
from formats.remote.urls import is_url, name_of, shown
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG, Config
from formats.storage.probing import probed
from sixfs import mount_table
from sixfs.actions import stacks
from sixfs.actions.headers import header_of, headers_near
from sixfs.actions.vault.answers import Answers
from sixfs.errors import BAD_USAGE, Failure
from sixfs.fuse import control
from sixfs.fuse.reports import Answer
from sixfs.fuse.settings import Traits
from sixfs.keys import defaults
from sixfs.keys.archives import refuse_unless_encrypted
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault import access, git, locating, writing
from sixfs.keys.vault.finding import vault_of
from sixfs.keys.vault.mounted import MountedVault
from sixfs.keys.vault.saving import sealer_for
from sixfs.keys.vault.tree import Tree
from sixfs.layers.codecs import Claim
from sixfs.layers.decode import Decoding
from sixfs.layers.tables import Tables
from sixfs.layers.vault.codec import VaultNames
from sixfs.stores.disk.loops import LoopGuard
from sixfs.stores.disk.store import Disk
from sixfs.vfs.files import file_of
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.number_record import NumberRecord
from sixfs.vfs.problems import Problems
from sixfs.views.kinds import SAFE, SIXCY, Kind, recognise
from sixfs.views.layers import MAX_DEPTH, peeled, require_safe
from sixfs.views.protocol import ContainerModule, Context


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the options of `sixfs mount` ask for."""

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
    no_xattrs: bool = False
    is_quiet: bool = False

    @property
    def depth(self) -> int:
        return MAX_DEPTH if self.recursive else 1

    def context(self, keyring: Keyring) -> Context:
        return Context(keyring, Cache(self.cache_size), self.codec_plugins, verify_late=self.verify_late)

    def refuse_recipients(self, reason: str) -> None:
        if self.recipients:
            raise Failure(f"{shown(self.source)}: {reason}", BAD_USAGE)


class Assembly(NamedTuple):
    """A filesystem that is ready to be served."""

    fs: Filesystem
    keyring: Keyring
    traits: Traits = Traits()
    new_files: str | None = None
    """A sentence on who they are locked to."""
    vault: str | None = None
    """The real path of the vault that the source is in."""
    kind: Kind | None = None
    """The format of a source that is one file, and in no vault."""
    stored: str | None = None
    """In a vault, where the source lies on disk."""
    file: str | None = None
    """The name under which it shows the one file that it is of."""
    answer: Answer | None = None


def assemble(request: Request, source: str, problems: Problems) -> Assembly:
    """`source` is the real path of the request's, unless that is a URL."""
    fs = Filesystem(problems)
    if request.write:
        return _of_writable_archive(request, source, fs)
    request = replace(request, read_only=request.read_only or request.tables)
    assembly = _on_server(request, fs) if is_url(request.source) else _on_disk(request, source, fs)
    if not request.tables:
        return assembly
    if not isinstance(fs.top.inside, Tables):
        raise Failure(f"{shown(request.source)}: --tables needs a folder", BAD_USAGE)
    fs.show(fs.remember(fs.top.inside.entry_in(fs.top)))
    return assembly


def decrypts(request: Request, assembly: Assembly) -> bool:
    """Whether the mount can come to show what is encrypted on a disk or a server."""
    credentials, may_hold_safe = request.credentials, request.recursive or assembly.kind in (None, SAFE)
    if assembly.vault or (credentials.passphrases and (may_hold_safe or assembly.kind is SIXCY)):
        return True
    if may_hold_safe and (credentials.all_identities or assembly.traits.is_writable):
        return True
    return not is_url(request.source) and control.is_decrypted(request.source)


def _of_writable_archive(request: Request, source: str, fs: Filesystem) -> Assembly:
    from sixfs.actions.archives import opened_for_writing
    from sixfs.stores.archive.store import Archive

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
    archive = Archive(fs, opened_for_writing(source, credentials, context, open_index=request.open_index))
    fs.stack(archive.top, archive)
    # With no writeback cache every write comes at once, and one that there is no room for fails at once.
    traits = Traits(is_writable=True, keeps_own_times=True, caches_new_files=False)
    return Assembly(fs, context.keyring, traits, kind=SIXCY)


def _on_server(request: Request, fs: Filesystem) -> Assembly:
    from formats.remote import requests
    from formats.remote.ranges import RemoteSource
    from sixfs.stores.remote import Remote

    name, credentials = shown(request.source), request.credentials
    request.refuse_recipients("a URL is read-only, so it takes no --recipient")
    resource, keyring = requests.stat(request.source), credentials.keyring(name.rstrip("/"))
    decoding = Decoding(fs, request.context(keyring), request.depth, is_remote=True)
    if not resource.is_folder:
        claim = _checked_claim(request, RemoteSource(resource), name_of(resource.url))
        remote = Remote(resource, claim.stored)
        fs.stack(remote.top, stacks.on_server(remote, decoding, claim))
        _show_file(fs, claim)
        return Assembly(fs, keyring, kind=claim.layers[0])
    remote = Remote(resource)
    remote.scan(remote.top)  # so that a failure shows before anything is mounted
    headers = list(headers_near(remote.top, files=8, folders=8))
    defaults.for_folder(name, headers, credentials, keyring, (), None, fs.problems.remark)
    fs.stack(remote.top, stacks.on_server(remote, decoding, None))
    return Assembly(fs, keyring)


def _on_disk(request: Request, source: str, fs: Filesystem) -> Assembly:
    if vault := vault_of(request.source):
        return _in_vault(request, vault, fs)
    is_folder = os.path.isdir(source)
    disk = _disk(fs, source if is_folder else os.path.dirname(source), must_list=is_folder)
    decoding = Decoding(fs, request.context(request.credentials.keyring(source)), request.depth)
    if is_folder:
        return _of_folder(request, disk, decoding, source)
    return _of_file(request, disk, decoding, os.path.basename(source))


def _disk(fs: Filesystem, folder: str, *, must_list: bool) -> Disk:
    try:
        root_fd = os.open(reachable(folder), READABLE)
    except PermissionError:
        if must_list:
            raise
        root_fd = os.open(reachable(folder), SEARCHABLE)
    disk = Disk(fs, root_fd, LoopGuard(mount_table.mountpoints))
    if not disk.capabilities(disk.top).has_true_inodes:
        fs.numbering.resume(NumberRecord(folder))
    return disk


def _of_folder(request: Request, disk: Disk, decoding: Decoding, source: str) -> Assembly:
    credentials, fs, keyring = request.credentials, decoding.fs, decoding.context.keyring
    config = None if request.read_only or credentials.require_sender else request.config
    headers = list(headers_near(disk.top, files=200, folders=2000))
    sealer, sentence = defaults.for_folder(
        source, headers, credentials, keyring, request.recipients, config, fs.problems.remark
    )
    if sealer and not _allow_saves(disk, decoding):
        sealer, sentence = None, None
    fs.stack(disk.top, stacks.OnDisk(disk, decoding, sealer).folder())
    return Assembly(fs, keyring, _traits(disk, decoding), None if request.tables else sentence)


def _of_file(request: Request, disk: Disk, decoding: Decoding, name: str) -> Assembly:
    credentials, fs, keyring, sealer = request.credentials, decoding.fs, decoding.context.keyring, None
    request.refuse_recipients("--recipient is for folders; use 'sixfs lock add' on a file")
    with FileSource(name, dir_fd=disk.root_fd) as file:
        claim = _checked_claim(request, file, name)
        module = cast(ContainerModule, (kind := claim.layers[0]).module)
        can_open_later = kind.is_folder and module.can_open_later(file, decoding.context)
    if claim.layers == (SAFE,) and not (request.read_only or credentials.require_sender):
        read_header = partial(header_of, disk.root_fd, name)
        sealer = defaults.for_file(read_header, credentials, keyring, fs.problems.remark)
        sealer = sealer if _allow_saves(disk, decoding) else None
    fs.stack(disk.top, stacks.OnDisk(disk, decoding, sealer, claim).folder())
    _show_file(fs, claim, can_open_later=can_open_later)
    sentence = f"new files get the LOCKs of {name}" if sealer else None
    return Assembly(fs, keyring, _traits(disk, decoding), sentence, kind=kind, file=claim.shown)


def _in_vault(request: Request, root: str, fs: Filesystem) -> Assembly:
    """The vault's top stays open for as long as the mount lasts."""
    request.refuse_recipients("a vault's files take no --recipient; use 'sixfs vault add'")
    credentials, root_fd = request.credentials, os.open(root, READABLE)
    vault = access.check_sender(
        access.unlock(root, root_fd, credentials, may_write=not request.read_only), credentials
    )
    own, tree = vault.folder.keyring.own, Tree(root, vault.keys)
    words = locating.words_of(root, request.source)[1]
    node, may_write = locating.find(tree, words), not (request.read_only or vault.why_read_only)
    if may_write and node.is_folder and node.why_foreign:
        node = writing.make_way(tree, words)
    if node.why_foreign:
        raise Locked(node.why_foreign)
    folder, claim, sealer = node if node.is_folder else node.parent, None, None
    disk = _disk(fs, tree.on_disk(folder), must_list=True)
    disk.top.meaning = folder.meaning
    mounted = MountedVault(root, root_fd, own, vault, folder.stored_path)
    decoding = Decoding(fs, request.context(own), request.depth)
    if node is not folder:
        claim = VaultNames(disk, mounted.last_keys, request.depth).decode(disk.top, node.stored, True)
    for note in vault.notes:
        fs.problems.report("", note)
    if may_write and (claim is None or claim.layers == (SAFE,)):
        access.hold_key(root, root_fd)
        if _allow_saves(disk, decoding):
            sealer = sealer_for(mounted, vault, request.config)
            git.write_attributes(root_fd)
    has_xattrs = disk.capabilities(disk.top).has_true_inodes and not request.no_xattrs
    stack = stacks.OnDisk(disk, decoding, sealer, claim)
    fs.stack(disk.top, stack.vault(mounted, None if folder.parent else disk.top, has_xattrs=has_xattrs))
    if claim:
        _show_file(fs, claim)
    sentence = "new files are locked to the vault, for all of its members" if sealer else None
    traits = _traits(disk, decoding)._replace(name_max=NAME_MAX, has_xattrs=has_xattrs)
    answer = Answers(mounted, root, root_fd, [one.stored for one in node.chain()])
    return Assembly(
        fs, own, traits, sentence, root, stored=tree.on_disk(node), file=claim and claim.shown, answer=answer
    )


def _claim_of(file: Source, name: str, depth: int) -> Claim:
    """Work out how the one file that is mounted is shown. Its magic bytes decide, whatever its name."""
    kind = recognise(file, name)
    name_shown, inner = peeled(kind.shown_name(name), 0 if kind.is_folder else depth - 1)
    return Claim(name, name_shown, (kind, *inner))


def _checked_claim(request: Request, file: Source, name: str) -> Claim:
    claim = _claim_of(file, name, request.depth)
    if request.credentials.require_sender:
        require_safe(claim.layers)
    if claim.layers[0] is SIXCY:
        refuse_unless_encrypted(file, request.credentials)
    return claim


def _show_file(fs: Filesystem, claim: Claim, *, can_open_later: bool = False) -> None:
    """Open it once, so that damage or a missing key shows before the mount. A container is the root."""
    entry = fs.lookup(fs.top, claim.shown)
    if entry and entry.dentries:
        if claim.layers[0].is_folder:
            fs.show(entry)
        if not can_open_later:
            fs.listing(entry)
            entry.decoded.content().unlock()
    elif entry:
        (file := file_of(fs, entry)).open(os.O_RDONLY)
        file.close()


def _allow_saves(disk: Disk, decoding: Decoding) -> bool:
    """Make the mount writable, unless no save on its source could be all or nothing."""
    capabilities = probed(disk.root_fd)
    disk.top.ref = disk.top.ref._replace(capabilities=capabilities)
    if reason := capabilities.no_safe_save:
        cause = f"the source's filesystem allows no safe save: {reason}"
        remedy = "with rclone, mount it with --vfs-cache-mode writes"
        decoding.fs.problems.report("", f"read-only, as {cause}; {remedy}")
        return False
    disk.sweeps = decoding.is_writable = True
    return True


def _traits(disk: Disk, decoding: Decoding) -> Traits:
    """The kernel would show a time that a coarse source cannot keep."""
    if not decoding.is_writable:
        return Traits()
    capabilities = disk.capabilities(disk.top)
    return Traits(True, capabilities.time_step_ns > 1, True, True, capabilities.name_max - len(SAFE.suffix))
