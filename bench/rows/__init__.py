"""The comparisons, one module a kind of work."""

from bench.rows import folders, ntcf, packing, safe, sixcy, slz, tables

ROWS = (*folders.ROWS, *safe.ROWS, *sixcy.ROWS, *slz.ROWS, *ntcf.ROWS, *tables.ROWS, *packing.ROWS)
