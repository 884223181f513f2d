"""NTCF, the columnar telemetry format of draft-sunnetci-ntcf-format-00."""

import importlib
from typing import TYPE_CHECKING

from formats.ntcf.schema import Column, Schema, Type
from formats.ntcf.writing import create

__all__ = ["Column", "Schema", "Table", "Type", "View", "create", "info", "open", "open_all"]

if TYPE_CHECKING:
    from formats.ntcf.table import Table, View, info, open, open_all
else:

    def __getattr__(name: str) -> object:
        """Import the other names on first use. They need numpy and pyarrow, and reading a footer does not."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("formats.ntcf.table"), name)

    def __dir__() -> list[str]:
        return __all__
