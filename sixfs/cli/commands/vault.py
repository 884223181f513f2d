"""`sixfs vault`: a folder whose readers are declared once."""

import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

from sixfs.actions.vault import rotation
from sixfs.actions.vault.adoption import Adoption
from sixfs.actions.vault.foreign import Foreign, Search, Sort
from sixfs.cli import key_options, options
from sixfs.cli.credential_options import vault_credential_options
from sixfs.cli.messages import say
from sixfs.cli.progress import print_line, progress_bar
from sixfs.errors import BAD_USAGE, NO_KEY, Failure, about
from sixfs.keys.credentials import Credentials
from sixfs.keys.hardening import guard_secrets
from sixfs.keys.vault import access, git, membership, remembering
from sixfs.keys.vault.finding import the_vault_of, vault_of
from sixfs.keys.vault.keyfile import KeyFile, Member
from sixfs.keys.vault.locating import counterpart
from sixfs.keys.vault.tree import Tree
from sixfs.signals import cleaning_up_first
from sixfs.text import aligned, counted, json_text

NAMED_FOREIGN_FILES = 20

vault_folder = click.argument("folder", metavar="DIR", type=click.Path(readable=False))
new_members = options.recipient_files("A member's key; A+B needs both.")
recovery_key = click.option(
    "--recovery-key",
    "recovery_file",
    metavar="FILE",
    type=click.Path(),
    help="Write a new recovery key there.",
)
plain_names = click.option(
    "--plain-names", is_flag=True, help="Store the names of files and folders in the clear."
)
force_option = click.option(
    "--force", is_flag=True, help="Drop yourself, pass over unreadable files, or go on from a backup."
)


@click.group("vault")
def command() -> None:
    """Make a folder that all of its members can open, and manage those members.

    \b
    Examples:
      sixfs vault init ~/vault -p --recovery-key /media/stick/vault.key
      sixfs vault add ~/vault -r alice.pub
      sixfs vault remove ~/vault alice
    """
    guard_secrets()


@command.command()
@vault_folder
@new_members
@recovery_key
@plain_names
@vault_credential_options
def init(
    folder: str,
    recipients: tuple[str, ...],
    recovery_file: str | None,
    plain_names: bool,
    credentials: Credentials,
) -> None:
    """Make DIR a vault, for your own credentials, each recipient, and a new recovery key.

    Your own are the passphrase and the --identity that you give, or else your default key. The recovery key
    is printed once, unless --recovery-key names a file for it.

    \b
    Examples:
      sixfs vault init ~/vault -p
      sixfs vault init ~/team -r alice.pub -r bob.pub --recovery-key ~/team-recovery.key
    """
    head = membership.init(
        folder, credentials, recipients, recovery_file, _show_recovery_key, hides_names=not plain_names
    )
    say(f"{folder} is a vault, with the key id {head.id} and the members {_names(head.members)}")
    if git.holds_anything_else(folder):
        say(f"what it holds already is foreign until you run 'sixfs vault adopt {shlex.quote(folder)}'")


@command.command()
@vault_folder
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
@vault_credential_options
def members(folder: str, as_json: bool, credentials: Credentials) -> None:
    """List who can open the vault.

    \b
    Example:
      sixfs vault members ~/vault
    """
    vault = access.read_vault(the_vault_of(folder), credentials)
    say(f"{vault.root}: its key id is {vault.head.id}")
    for note in vault.notes:
        say(f"{vault.root}: {note}")
    if as_json:
        click.echo(json_text([_facts(member) for member in vault.head.members]), nl=False)
    else:
        click.echo("\n".join(aligned([(member.name, _needs(member)) for member in vault.head.members])))


@command.command()
@vault_folder
@new_members
@key_options.ask_new
@key_options.new_file
@click.option("--name", help="The member's name, if not that of its key file.")
@vault_credential_options
def add(
    folder: str,
    recipients: tuple[str, ...],
    new_passphrase: bool,
    new_passphrase_file: str | None,
    name: str | None,
    credentials: Credentials,
) -> None:
    """Add a member, who can then open every file. Only the key file changes.

    \b
    Examples:
      sixfs vault add ~/vault -r alice.pub
      sixfs vault add ~/vault --new-passphrase --name laptop
    """
    new = key_options.wanted_passphrase(credentials, new_passphrase, new_passphrase_file)
    count = len(recipients) + bool(new)
    if not count or (count > 1 and name is not None):
        raise click.UsageError(
            "--name is for one member" if count else "give --recipient or a new passphrase"
        )
    for member in membership.add(the_vault_of(folder), credentials, recipients, new, name):
        say(f"{member.name} is now a member")


@command.command()
@vault_folder
@click.argument("leaving", metavar="MEMBER...", nargs=-1, required=True)
@recovery_key
@force_option
@vault_credential_options
def remove(
    folder: str, leaving: tuple[str, ...], recovery_file: str | None, force: bool, credentials: Credentials
) -> int:
    """Remove members, by name, key id or public key file, and rotate. The recovery key is replaced too.

    \b
    Example:
      sixfs vault remove ~/team bob --recovery-key ~/team-recovery-2.key
    """
    return _rotate(folder, credentials, leaving=leaving, recovery_file=recovery_file, force=force)


@command.command()
@vault_folder
@recovery_key
@click.option("--hide-names", is_flag=True, help="Hide the names of files and folders from now on.")
@plain_names
@force_option
@vault_credential_options
def rotate(folder: str, hide_names: bool, plain_names: bool, credentials: Credentials, **chosen: Any) -> int:
    """Give the vault a new key, and encrypt every file anew. If it is stopped, run it again.

    It also merges changes that two members made at once, and keeps the members that both have.

    \b
    Examples:
      sixfs vault rotate ~/vault
      sixfs vault rotate ~/vault --hide-names
    """
    if hide_names and plain_names:
        raise click.UsageError("give --hide-names or --plain-names, not both")
    return _rotate(
        folder, credentials, hides_names=hide_names if hide_names or plain_names else None, **chosen
    )


@command.command()
@vault_folder
@key_options.new_file
@click.option("--name", help="The member whose passphrase it is, if there are several.")
@click.option("--keep-key", is_flag=True, help="Do not rotate, which revokes nothing.")
@vault_credential_options
def passphrase(
    folder: str, new_passphrase_file: str | None, name: str | None, keep_key: bool, credentials: Credentials
) -> int:
    """Change a passphrase, and rotate, so that the old one opens nothing that is saved from now on.

    \b
    Examples:
      sixfs vault passphrase ~/vault
      sixfs vault passphrase ~/vault -i /media/stick/vault.key
    """
    new = key_options.new_passphrase_from(credentials, new_passphrase_file)
    if keep_key:
        member = membership.change_passphrase(the_vault_of(folder), credentials, new, name)
        say(f"the member {member.name} has a new passphrase")
        say("the old one still opens a copy of the old key folder; only 'sixfs vault rotate' revokes it")
        return 0
    try:
        return _rotate(folder, credentials, new_passphrase=new, whose=name)
    except Failure as failure:
        if failure.code != NO_KEY or not new_passphrase_file:
            raise
        changed = Credentials(lambda question: None, say, credentials.identity_files, sources=[new])
        with suppress(Failure):  # a run that was stopped may have changed it already
            if access.read_vault(the_vault_of(folder), changed).is_unfinished:
                return _rotate(folder, changed)
        raise


@command.command()
@vault_folder
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False))
@vault_credential_options
def locate(folder: str, paths: tuple[str, ...], credentials: Credentials) -> int:
    """Print the stored path of a shown one, and the reverse. Both count from the vault's top.

    \b
    Examples:
      git log -- "$(sixfs vault locate . notes.txt)"
      git diff --name-only | xargs sixfs vault locate .
    """
    vault, code = access.read_vault(the_vault_of(folder), credentials), 0
    tree = Tree(vault.root, vault.keys)
    for path in paths:
        try:
            with about(path):
                print_line(counterpart(tree, path))
        except Failure as failure:
            say(str(failure))
            code = failure.code
    return code


@command.command()
@vault_folder
def forget(folder: str) -> None:
    """Take the passphrase that --remember has kept out of the desktop's keyring.

    \b
    Example:
      sixfs vault forget ~/vault
    """
    was_there = remembering.forget(vault_of(folder) or os.path.realpath(folder))
    say(f"{folder}: {'its passphrase is forgotten' if was_there else 'no passphrase was remembered'}")


@command.command()
@vault_folder
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(readable=False))
@click.option("--dry-run", is_flag=True, help="List the files, and change nothing.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@vault_credential_options
def adopt(folder: str, files: tuple[str, ...], dry_run: bool, yes: bool, credentials: Credentials) -> int:
    """Encrypt the vault's plain files, and delete the originals.

    It also takes what was saved under a retired key. A foreign SAFE file has to be named, and so has one that
    is rolled back.

    \b
    Examples:
      sixfs vault adopt ~/vault --dry-run
      sixfs vault adopt ~/vault from-bob.txt.safe
    """
    root, code = the_vault_of(folder), 0
    with access.writing(root, credentials) as vault, about(root):
        tree = Tree(root, vault.keys)
        found = Search(vault, tree, credentials).find(files)
        for one in found:
            print_line(f"{one.node.plain_path}: {_described(tree, one)}")
        if not found:
            say("there is nothing to adopt")
        if dry_run or not found:
            return 0
        if not yes:
            _confirm("Take these into the vault, and delete the originals?")
        adoption, adopted = Adoption(tree, credentials.keyring("the foreign files"), progress_bar), 0
        with cleaning_up_first():
            for one, failure in adoption.adopt(found):
                if failure:
                    say(str(failure))
                    code = max(code, failure.code)
                adopted += not (failure or one.node.is_folder)
    say(f"adopted {counted(adopted, 'file')}; backups and the disk's free space may hold the originals")
    return code


@command.command()
@vault_folder
@click.option("--key-id", metavar="ID", help="The id that 'rotate' printed, from the member who ran it.")
@click.option("--forget", is_flag=True, help="DIR is no vault any more: remove its pin.")
@vault_credential_options
def trust(folder: str, key_id: str | None, forget: bool, credentials: Credentials) -> None:
    """Pin the vault's key on this machine, so that it can be written. A key that has changed needs --key-id.

    It also writes again what the key folder has lost, from this machine's copy.

    \b
    Examples:
      sixfs vault trust ~/team
      sixfs vault trust ~/team --key-id 5f0c9a1e7b3d42c8a6e1f09d3b7c2e84
    """
    if forget:
        membership.forget(folder)
        say(f"{folder} is an ordinary folder again")
        return
    membership.make_room_for_keys(folder)
    head = membership.trust(the_vault_of(folder), credentials, key_id)
    say(f"{folder}: this machine trusts the key id {head.id}, with the members {_names(head.members)}")


def _rotate(folder: str, credentials: Credentials, **chosen: Any) -> int:
    def announce(head: KeyFile, gone: list[Member]) -> None:
        if chosen.get("new_passphrase"):
            say("the passphrase has changed; if this is stopped, run 'sixfs vault rotate' with the new one")
        if gone:
            names = ", ".join(
                dict.fromkeys("the old recovery key" if one.is_recovery else one.name for one in gone)
            )
            say(f"no longer members: {names}")
        if chosen.get("leaving") and (shared := [one for one in head.members if one.kdf and not one.keys]):
            say(f"whoever knows the passphrase of a member ({_names(shared)}) can still open the vault")
        say("give the other members this line, by some other way than the vault's folder:")
        print_line(f"sixfs vault trust DIR --key-id {head.id}")

    request = rotation.Request(
        show_recovery_key=_show_recovery_key, announce=announce, bar=progress_bar, **chosen
    )
    with cleaning_up_first():
        outcome = rotation.rotate(the_vault_of(folder), credentials, request)
    for failure in (*list(outcome.foreign.values())[:NAMED_FOREIGN_FILES], *outcome.failed.values()):
        say(str(failure))
    left = {"foreign, and left alone": outcome.foreign, "not converted": outcome.failed}
    rest = "".join(f"; {len(files)} {words}" for words, files in left.items() if files)
    say(f"{counted(outcome.converted, 'file')} encrypted anew{rest}")
    return max((failure.code for failure in outcome.failed.values()), default=0)


def _described(tree: Tree, one: Foreign) -> str:
    if one.sort is Sort.SYMLINK:
        return f"{one.sort.value} to {os.readlink(one.node.stored, dir_fd=tree.fd(one.node.parent))}"
    return "a folder" if one.node.is_folder else one.sort.value


def _show_recovery_key(pem: bytes) -> None:
    say("this recovery key opens the vault with --identity; it is shown once, so keep it in a safe place")
    click.echo(pem, nl=False)
    sys.stdout.flush()


def _confirm(question: str) -> None:
    if not sys.stdin.isatty():
        say(f"{question} [y/N]")
        is_agreed = sys.stdin.buffer.readline().strip().lower() in (b"y", b"yes")
    else:
        is_agreed = click.confirm(question, err=True)
    if not is_agreed:
        raise Failure("nothing was adopted; to go on without the question, use --yes", BAD_USAGE)


def _needs(member: Member) -> str:
    keys = [f"{key.kem} key (id {id})" for key, id in zip(member.keys, member.key_ids, strict=True)]
    waits = "" if member.pair else ", needed once more to rotate"
    return " + ".join([*[f"passphrase ({member.kdf}{waits})"] * bool(member.kdf), *keys])


def _facts(member: Member) -> dict[str, object]:
    return {
        "name": member.name,
        "key_ids": member.key_ids,
        "passphrase": bool(member.kdf),
        "recovery": member.is_recovery,
    }


def _names(members: Sequence[Member]) -> str:
    return ", ".join(member.name for member in members)
