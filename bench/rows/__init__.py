"""The comparisons, one module a format."""

from bench.rows import ntcf, packing, safe, sixcy, slz

ROWS = (*safe.ROWS, *sixcy.ROWS, *slz.ROWS, *ntcf.ROWS, *packing.ROWS)
