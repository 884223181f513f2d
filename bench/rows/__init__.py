"""The comparisons, one module a kind of work."""

from bench.rows import editing, folders, ntcf, packing, safe, sftp, sixcy, slz, tables

ROWS = (
    *folders.ROWS,
    *safe.ROWS,
    *sixcy.ROWS,
    *editing.ROWS,
    *slz.ROWS,
    *sftp.ROWS,
    *ntcf.ROWS,
    *tables.ROWS,
    *packing.ROWS,
)
