"""NTCF, the columnar telemetry format of draft-sunnetci-ntcf-format-00."""

from formats.ntcf.schema import Column, Schema, Type
from formats.ntcf.table import Table, View, info, open
from formats.ntcf.writing import create

__all__ = ["Column", "Schema", "Table", "Type", "View", "create", "info", "open"]
