"""Schemas that are given, not inferred: the reference implementation's three, and JSON files."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from formats.errors import InvalidInput
from formats.ntcf.schema import Column, Schema, Type
from formats.paths import StrPath

MAX_FILE_SIZE = 4 << 20
TYPES = {str(type): type for type in Type}

# A mark after the type: * is indexed, ? is nullable.
_BUILT_IN = {
    "generic-flow": "timestamp:timestamp srcip:ip* dstip:ip* srcport:port dstport:port* protocol:enum* "
    "asn:uint* country:enum*? eventtype:enum* bytes:uint packets:uint",
    "honeypot": "timestamp:timestamp srcip:ip* srcport:port dstport:port* protocol:enum* eventtype:enum* "
    "username:string*? password:string? country:enum*? asn:uint*",
    "web-access": "timestamp:timestamp srcip:ip* method:enum* path:string* status:uint* bytes:uint "
    "referer:string? useragent:string*?",
}
BUILT_IN_NAMES = tuple(_BUILT_IN)
# Names match without regard to case or punctuation, so src_ip and @timestamp need no entry.
_ALIASES = {
    "timestamp": ("ts", "eventtime", "start"),
    "srcip": ("saddr", "peerIP", "src_host", "id.orig_h", "sa", "srcaddr"),
    "dstip": ("daddr", "dest_ip", "id.resp_h", "da", "dstaddr"),
    "srcport": ("sport", "peerPort", "id.orig_p", "sp"),
    "dstport": ("dport", "hostPort", "dest_port", "id.resp_p", "dp"),
    "protocol": ("proto", "service", "pr"),
    "asn": ("src_asn",),
    "country": ("geoip_country", "src_country"),
    "eventtype": ("event", "eventid"),
    "bytes": ("in_bytes", "orig_bytes", "ibyt"),
    "packets": ("in_pkts", "orig_pkts", "ipkt"),
    "username": ("user",),
    "password": ("pass",),
}


@dataclass(frozen=True)
class LogSchema:
    """A schema, and the other names that logs have for its columns."""

    schema: Schema
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, schema: Schema) -> Self:
        """A table that was made with a built-in schema keeps that schema's aliases."""
        return cls(schema, _ALIASES if schema.name in _BUILT_IN else {})


def loosely(name: str) -> str:
    """A name without its letter case and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold() or name


def load_schema(name_or_path: StrPath) -> LogSchema:
    name = os.fspath(name_or_path)
    if name in _BUILT_IN:
        columns = []
        for column in _BUILT_IN[name].split():
            label, _, type = column.partition(":")
            columns.append(Column(label, TYPES[type.rstrip("*?")], "*" in type, "?" in type))
        return LogSchema.of(Schema(tuple(columns), name, BUILT_IN_NAMES.index(name) + 1))
    try:
        with open(name, "rb") as file:
            return parse_schema(file.read(MAX_FILE_SIZE))
    except FileNotFoundError:
        raise InvalidInput(f"is neither a file nor one of {', '.join(BUILT_IN_NAMES)}") from None


def parse_schema(data: bytes) -> LogSchema:
    try:
        document = json.loads(data, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InvalidInput(f"line {error.lineno}: is not JSON: {error.msg.lower()}") from None
    except UnicodeDecodeError:
        raise InvalidInput("is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    except InvalidInput:
        raise
    except (RecursionError, ValueError):
        raise InvalidInput("is nested too deeply, or holds an endless number") from None
    if isinstance(document, list):
        document = {"columns": document}
    table = _checked(
        document, "the schema", {"columns": list, "name": str, "id": int, "version": int}, "columns"
    )
    columns, aliases = [], {}
    for position, entry in enumerate(table.pop("columns"), 1):
        keys = {"name": str, "type": str, "indexed": bool, "nullable": bool, "aliases": list}
        given = _checked(entry, f"column {position}", keys, "name", "type")
        name, type = given["name"], TYPES.get(given["type"].strip().lower())
        if type is None:
            raise InvalidInput(f"column {name!r}: the type {given['type']!r} is none of {', '.join(TYPES)}")
        if not name or name in aliases:
            raise InvalidInput(f"column {position}: the name {name!r} is empty or already taken")
        aliases[name] = tuple(given.get("aliases", ()))
        if not all(isinstance(alias, str) for alias in aliases[name]):
            raise InvalidInput(f"column {name!r}: the aliases must be strings")
        columns.append(Column(name, type, given.get("indexed", False), given.get("nullable", False)))
    if not columns:
        raise InvalidInput("the schema has no columns")
    return LogSchema(Schema(tuple(columns), **table), aliases)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip().lower() in found:
            raise InvalidInput(f"the key {key!r} comes twice in one object")
        found[key.strip().lower()] = value
    return found


def _checked(value: object, what: str, keys: Mapping[str, type], *required: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InvalidInput(f"{what} must be a JSON object")
    given = {key: member for key, member in value.items() if member is not None}
    kinds = {list: "an array", str: "a string", int: "a whole number", bool: "true or false"}
    for key, member in given.items():
        if key not in keys:
            raise InvalidInput(f"{what} has the unknown key {key!r}; the keys are {', '.join(keys)}")
        if type(member) is not keys[key]:
            raise InvalidInput(f"{what}: {key!r} must be {kinds[keys[key]]}")
        if isinstance(member, str) and any("\ud800" <= character <= "\udfff" for character in member):
            raise InvalidInput(f"{what}: {key!r} is not valid Unicode")
    for key in required:
        if key not in given:
            raise InvalidInput(f"{what} needs the key {key!r}")
    return given
