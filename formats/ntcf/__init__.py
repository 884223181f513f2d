"""NTCF, the columnar telemetry format of draft-sunnetci-ntcf-format-00."""

from formats.ntcf.schema import Column, Schema, Type
from formats.ntcf.table import Table, View, info, open

__all__ = ["Column", "Schema", "Table", "Type", "View", "info", "open"]
