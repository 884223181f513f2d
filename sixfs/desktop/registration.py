"""The files that tell a freedesktop.org desktop about the formats, in the user's own data folder."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import platformdirs

from formats.storage.pending import created
from sixfs.desktop import default_handler
from sixfs.errors import Failure, about
from sixfs.views.kinds import KINDS, SIXCY, Kind

MIME_PACKAGE = "mime/packages/sixfs.xml"
DESKTOP_ENTRY = "applications/sixfs.desktop"
WRITING_ENTRY = "applications/sixfs.write.desktop"
"""It sorts after the other, since a desktop that knows of no default takes the first."""
DEFAULTS = "applications/mimeapps.list"
"""Without a default for archives, GIO gives a double click to the handler that "Open With" used last.

The user's own choices are in the file of this name in ~/.config, which outranks this one.
"""
ICON_THEME = "icons/hicolor"
ICON = f"{ICON_THEME}/scalable/apps/sixfs.svg"
TYPE_ICONS = {kind: f"{ICON_THEME}/scalable/mimetypes/sixfs-{kind.suffix[1:]}.svg" for kind in KINDS}
ICONS = (ICON, *TYPE_ICONS.values())
INDEXERS = (
    ("mime", "update-mime-database", "shared-mime-info"),
    ("applications", "update-desktop-database", "desktop-file-utils"),
)
"""A folder, the program that indexes it, and that program's package."""

# Without -P, Python would import from the working folder, which is that of the file that was clicked.
SIXFS = (sys.executable, "-P", "-m", "sixfs")


def install() -> list[str]:
    """Register the file types, their icons and their handlers, and return any warnings.

    A user's own choice of handler stands.
    """
    if lacking := [package for _, program, package in INDEXERS if not shutil.which(program)]:
        raise Failure(f"registering file types needs {' and '.join(lacking)}; install that first")
    data = platformdirs.user_data_path()
    drawings = resources.files(__package__) / "icons"
    files = {
        MIME_PACKAGE: _mime_package(),
        DESKTOP_ENTRY: _desktop_entry("sixfs", "Mount the file and open it", "open", KINDS),
        WRITING_ENTRY: _desktop_entry(
            "sixfs (writable)", "Mount the archive so that it can be changed", "open --write", [SIXCY]
        ),
        **{icon: (drawings / Path(icon).name).read_bytes() for icon in ICONS},
    }
    for name, content in files.items():
        with about(data / name):
            (data / name).parent.mkdir(parents=True, exist_ok=True)
            with created(data / name, overwrite=True) as file:
                file.write(content)
    _index(data)
    try:
        default_handler.add(data / DEFAULTS, SIXCY.media_type, Path(DESKTOP_ENTRY).name)
    except Failure as failure:  # some people generate that file, and keep it read-only
        return [f"{failure}; so a double click on an archive may repeat your last choice in 'Open With'"]
    return []


def uninstall() -> bool:
    """Remove what `install` wrote, and return whether there was anything to remove."""
    data = platformdirs.user_data_path()
    default_handler.remove(data / DEFAULTS, SIXCY.media_type, Path(DESKTOP_ENTRY).name)
    names = (MIME_PACKAGE, DESKTOP_ENTRY, WRITING_ENTRY, *ICONS)
    present = [data / name for name in names if os.path.lexists(data / name)]
    for path in present:
        with about(path):
            path.unlink()
    if present:
        _index(data)
    return bool(present)


def _index(data: Path) -> None:
    for folder, program, _ in INDEXERS:
        if (data / folder).is_dir() and shutil.which(program):
            result = subprocess.run([program, data / folder], capture_output=True, check=False)
            if result.returncode:
                raise Failure(f"{data / folder}: {program} failed: {os.fsdecode(result.stderr).strip()}")
    with suppress(OSError):
        os.utime(data / ICON_THEME)  # how running programs learn that the icons have changed


def _mime_package() -> bytes:
    package = Element("mime-info", xmlns="http://www.freedesktop.org/standards/shared-mime-info")
    for kind in KINDS:
        entry = SubElement(package, "mime-type", type=kind.media_type)
        SubElement(entry, "comment").text = kind.title
        # GTK takes the theme's generic icon, a blank page, before any in hicolor. So ours is that one too.
        for role in ("icon", "generic-icon"):
            SubElement(entry, role, name=Path(TYPE_ICONS[kind]).stem)
        SubElement(entry, "glob", pattern=f"*{kind.suffix}")
        value = "".join(f"\\x{byte:02x}" for byte in kind.magic)
        SubElement(SubElement(entry, "magic"), "match", type="string", offset="0", value=value)
    indent(package)
    return bytes(tostring(package, encoding="utf-8", xml_declaration=True)) + b"\n"


def _desktop_entry(name: str, comment: str, action: str, kinds: Sequence[Kind]) -> bytes:
    if not sys.executable.isprintable() or "%" in sys.executable:
        raise Failure(
            f"{sys.executable}: desktops cannot start a program at this path; install sixfs elsewhere"
        )
    fields = {
        "Type": "Application",
        "Name": name,
        "Comment": comment,
        "Icon": "sixfs",
        "Exec": " ".join(map(_quoted, SIXFS)) + f" desktop {action} %f",
        "MimeType": "".join(f"{kind.media_type};" for kind in kinds),
        "Terminal": "false",
        "NoDisplay": "true",
    }
    return "".join(["[Desktop Entry]\n", *(f"{key}={value}\n" for key, value in fields.items())]).encode()


def _quoted(argument: str) -> str:
    """An argument in Exec is quoted, and then the whole value has its backslashes doubled."""
    if re.fullmatch(r"[\w./+-]+", argument):
        return argument  # xdg-open does not understand quotes
    return '"' + re.sub(r'["`$\\]', r"\\\g<0>", argument).replace("\\", "\\\\") + '"'
