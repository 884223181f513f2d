"""Describes the public interface as JSON values, and finds what would break a program written for one."""

import enum
import importlib
import inspect
import io
from contextlib import ExitStack

import click

from formats import BytesSource, FileSource, ntcf, safe, sixcy, slz
from sixfs.cli.main import sixfs
from tests.programs import DATA
from tests.release import public

SUFFIXES = (".6cy", ".safe", ".slz", ".ntcf")


def library(folder):
    """Each public name that exists, with its parameters, bases or value. It writes files to `folder`."""
    found, owners = {}, {}
    for module, names in public.NAMES.items():
        for name in names.split():
            if value := getattr(importlib.import_module(module), name, None):
                owners[key := f"{module}.{name}"] = value
                found[key] = _described(value, key in public.CONSTRUCTED)
    with ExitStack() as stack:
        owners |= _examples(folder, stack)
        for key, names in public.MEMBERS.items():
            found |= _members(key, owners.get(key), names.split())
    return found


def commands():
    """Each command, with its arguments, and each of its options under every spelling."""
    found = {}
    for name, command in _commands("sixfs", sixfs):
        arguments = [param for param in command.params if isinstance(param, click.Argument)]
        found[name] = {"arguments": [{"required": a.required, "many": a.nargs == -1} for a in arguments]}
        for option in command.params:
            if isinstance(option, click.Option):
                found |= {f"{name} {flag}": _option(option) for flag in option.opts + option.secondary_opts}
    return found


def breaks(released, current):
    """A line for each difference that a program could stumble over. Additions are no break."""
    for name, then in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for aspect, value in then.items():
            now = current[name].get(aspect)
            if now != value and (now is None or not _STILL_SERVES.get(aspect, _never)(value, now)):
                yield f"{name}: {aspect} was {value}, and is {now}"
    for name, now in current.items():
        if name not in released and now.get("required") and name.rpartition(" ")[0] in released:
            yield f"{name} is new, and required"


def _examples(folder, stack):
    """An instance of each class whose constructor sets attributes, and of those that have no public name."""
    enter, identity = stack.enter_context, safe.Identity.generate()
    keyring = safe.Keyring(identities=[identity])
    with safe.create(folder / "f.safe", locks=[identity.public]), sixcy.create(folder / "f.6cy") as writer:
        writer.add("member", b"")
    schema = ntcf.Schema((column := ntcf.Column("port", ntcf.Type.PORT),))
    archive = enter(sixcy.open(DATA / "6cy/solid.6cy"))
    return {
        "formats.BytesSource": BytesSource(b""),
        "formats.FileSource": enter(FileSource(folder / "f.safe")),
        "formats.sixcy.Archive": archive,
        "formats.sixcy.Editor.open()": enter(sixcy.edit(folder / "f.6cy")).open("member"),
        "formats.safe.Identity": identity,
        "formats.safe.open()": enter(safe.open(folder / "f.safe", keyring=keyring)),
        "formats.safe.edit()": enter(safe.edit(folder / "f.safe", keyring=keyring)),
        "formats.safe.create()": enter(safe.create(io.BytesIO(), locks=[identity.public])),
        "formats.slz.Reader": enter(slz.open(DATA / "slz/empty.slz")),
        "formats.ntcf.Column": column,
        "formats.ntcf.Schema": schema,
        "formats.ntcf.open_all()": enter(ntcf.open_all([DATA / "ntcf/empty.ntcf"])),
        "formats.ntcf.create()": enter(ntcf.create(io.BytesIO(), schema)),
    }


def _members(prefix, owner, names):
    cls = owner if inspect.isclass(owner) else type(owner)
    found = {}
    for name in names:
        member = getattr(cls, name, None)
        if inspect.isroutine(member) and callable(member):
            found[f"{prefix}.{name}"] = {"parameters": _parameters(member)}
        elif isinstance(member, enum.Enum):
            found[f"{prefix}.{name}"] = {"value": repr(member.value)}
        elif hasattr(owner, name):
            found[f"{prefix}.{name}"] = {}
    return found


def _described(value, is_constructed):
    if inspect.isclass(value) and issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:-1]]}
    if inspect.isfunction(value) or is_constructed:
        return {"parameters": _parameters(value)}
    return {"choices": list(value)} if isinstance(value, dict | tuple) else {}


def _parameters(function):
    """As in a `def`, with no annotations. `...` stands for a default that is no plain value."""
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = parameter.default
        spelled = repr(default) if isinstance(default, int | float | str | bytes | tuple | None) else "..."
        words.append(stars + name + ("" if default is parameter.empty else f"={spelled}"))
    return words


def _commands(name, command):
    yield name, command
    context = click.Context(command)
    if isinstance(command, click.Group):
        for below in command.list_commands(context):
            yield from _commands(f"{name} {below}", command.get_command(context, below))
    elif name == "sixfs pack":  # each format has options of its own
        for suffix in SUFFIXES:
            chosen = command.make_context("pack", ["-o", f"x{suffix}"], resilient_parsing=True)
            yield f"{name} ({suffix})", chosen.command


def _option(option):
    facts = {"takes_value": not (option.is_flag or option.count), "required": option.required}
    if option.multiple or option.count:
        facts["repeats"] = True
    if isinstance(option.type, click.Choice):
        facts["choices"] = [str(choice) for choice in option.type.choices]
    if isinstance(option.default, str | int):
        facts["default"] = option.default
    return facts


def _parameters_serve(then, now):
    """The old ones are all there, in their places, with their defaults; and any new one has a default."""

    def by_position(words):
        end = next((index + (word != "*") for index, word in enumerate(words) if word[0] == "*"), len(words))
        return words[:end]

    def is_same(old, new):
        return old in (new, new.partition("=")[0])  # a required one may have gained a default

    old, new = by_position(then), by_position(now)
    return (
        len(new) >= len(old)
        and all(map(is_same, old, new))
        and all(any(is_same(word, other) for other in now) for word in then if word != "*")
        and all("=" in word or word[0] == "*" or word in then for word in now)
    )


def _arguments_serve(then, now):
    """An argument may become optional or take many values, and any new one is optional."""
    pairs = zip(then, now, strict=False)
    return (
        len(now) >= len(then)
        and all(old["required"] >= new["required"] and old["many"] <= new["many"] for old, new in pairs)
        and not any(argument["required"] for argument in now[len(then) :])
    )


def _never(then, now):
    return False


def _has_all(then, now):
    return set(then) <= set(now)


_STILL_SERVES = {
    "parameters": _parameters_serve,
    "arguments": _arguments_serve,
    "bases": _has_all,
    "choices": _has_all,
    "required": lambda then, now: not now,
}
