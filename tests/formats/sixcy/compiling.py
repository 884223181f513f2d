"""Compiles plugin.c."""

from pathlib import Path

from tests.programs import run

PLUGIN_UUID = b"\xaa" + bytes(range(1, 16))
PLUGIN_NAME = "030201aa-0504-0706-0809-0a0b0c0d0e0f"


def compiled(folder, *macros):
    library = folder / "rle.so"
    source = Path(__file__).with_name("plugin.c")
    run("cc", "-shared", "-fPIC", *(f"-D{macro}" for macro in macros), "-o", library, source)
    return library
