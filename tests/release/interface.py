"""Describes the public interface as JSON values, and finds what would break a program written for one."""

import dataclasses
import enum
import importlib
import inspect
import io
from contextlib import ExitStack

import click

from formats import BytesSource, FileSource, ntcf, safe, sixcy, slz
from formats.ntcf.logs import LogError, Logs
from sixfs.cli.main import sixfs
from tests.programs import DATA

PACKAGES = ("formats", "formats.sixcy", "formats.safe", "formats.slz", "formats.ntcf", "formats.ntcf.logs")
SUFFIXES = (".6cy", ".safe", ".slz", ".ntcf")
PROTOCOLS = ("__enter__", "__exit__", "__iter__", "__len__", "__getitem__", "__arrow_c_stream__")

# Functions return these, but no `__all__` has their classes. Only what the manual shows of them is public.
RETURNED = {
    "formats.safe.open()": ("size", "read_at", "verify", "close", "__enter__", "__exit__"),
    "formats.safe.edit()": ("size", "read_at", "write_at", "truncate", "save"),
    "formats.safe.create()": ("write",),
    "formats.ntcf.create()": ("schema", "write", "checkpoint"),
}


def library(folder):
    """Each public name, with its parameters, bases or value. Some files are written to `folder`."""
    found = {}
    with ExitStack() as stack:
        instances, returned = _examples(folder, stack)
        for name, value in _public_names():
            found[name] = _described(value)
            if inspect.isclass(value):
                found |= _members(name, instances.get(value, value), _member_names(value, instances))
        for name, value in returned.items():
            found |= _members(name, value, RETURNED[name])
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


def _public_names():
    for package in map(importlib.import_module, PACKAGES):
        yield from ((f"{package.__name__}.{name}", getattr(package, name)) for name in package.__all__)
    source = importlib.import_module("formats.source")
    for name, value in vars(source).items():
        is_own = getattr(value, "__module__", None) == source.__name__
        if not name.startswith("_") and (is_own or name in ("CHUNK_SIZE", "Progress", "StrPath")):
            yield f"formats.source.{name}", value
    yield "formats.cache.Cache", importlib.import_module("formats.cache").Cache  # for the `cache` arguments


def _examples(folder, stack):
    """An instance of each class whose constructor sets attributes, by class; and the values of RETURNED."""
    enter, identity = stack.enter_context, safe.Identity.generate()
    keyring = safe.Keyring(identities=[identity])
    with safe.create(folder / "f.safe", locks=[identity.public]):
        pass
    instances = [
        BytesSource(b""),
        enter(FileSource(folder / "f.safe")),
        identity,
        identity.public,
        keyring,
        enter(sixcy.open(DATA / "6cy/solid.6cy")),
        enter(slz.open(DATA / "slz/empty.slz")),
        enter(Logs(DATA / "logs/eve.json")),
        LogError("log", "cause"),
    ]
    schema = ntcf.Schema((ntcf.Column("port", ntcf.Type.PORT),))
    returned = [
        enter(safe.open(folder / "f.safe", keyring=keyring)),
        enter(safe.edit(folder / "f.safe", keyring=keyring)),
        enter(safe.create(io.BytesIO(), locks=[identity.public])),
        enter(ntcf.create(io.BytesIO(), schema)),
    ]
    return {type(one): one for one in instances}, dict(zip(RETURNED, returned, strict=True))


def _member_names(cls, instances):
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    names |= set(cls.__members__) if issubclass(cls, enum.Enum) else set()
    names |= set(vars(instances[cls])) if cls in instances else set()
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def _members(prefix, owner, names):
    cls = owner if inspect.isclass(owner) else type(owner)
    found = {}
    for name in names:
        member = getattr(cls, name, None)
        if inspect.isroutine(member) and callable(member):
            found[f"{prefix}.{name}"] = {"parameters": _parameters(member)}
        elif isinstance(member, enum.Enum) and isinstance(member, cls):
            found[f"{prefix}.{name}"] = {"value": repr(member.value)}
        elif inspect.isclass(owner) or hasattr(owner, name):
            found[f"{prefix}.{name}"] = {}
    return found


def _described(value):
    if inspect.isclass(value):
        bases = [b.__name__ for b in value.__mro__[1:] if _is_ours(b) or issubclass(b, BaseException)]
        has_own_constructor = not issubclass(value, enum.Enum) and (
            issubclass(value, tuple) or inspect.isfunction(value.__init__)
        )
        is_protocol = getattr(value, "_is_protocol", False)
        parameters = {"parameters": _parameters(value)} if has_own_constructor and not is_protocol else {}
        return {"bases": bases} | parameters
    if inspect.isfunction(value):
        return {"parameters": _parameters(value)}
    return {"choices": list(value)} if isinstance(value, dict | tuple) else {}


def _is_ours(cls):
    return cls.__module__.partition(".")[0] == "formats"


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
