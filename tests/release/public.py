"""The names of the library that the manual shows. Only these are promised to programs."""

CLOSES = "__enter__ __exit__ close"
VIEW = "__arrow_c_stream__ batches count counts notes schema text timeline to_dask totals where"

NAMES = {
    "formats": "BytesSource FileSource Source "
    "Damaged FormatError InvalidInput LimitExceeded Locked Unsupported",
    "formats.source": "chunks",
    "formats.remote": "open",
    "formats.sixcy": "Archive Conflict Editor Member MemberType Settings Writer "
    "compact create edit info open",
    "formats.safe": "PROFILES Config Conflict Identity Keyring Passphrase PublicKey Recipient "
    "create edit info load_identity load_public_key open",
    "formats.slz": "PREFILTERS Reader Settings Writer append create info open",
    "formats.ntcf": "Column Schema Table Type View create info open open_all",
    "formats.ntcf.logs": "LogError Logs load_schema",
}
"""By module."""

CONSTRUCTED = {
    *("formats.BytesSource", "formats.FileSource", "formats.sixcy.Settings", "formats.slz.Settings"),
    *("formats.safe.Config", "formats.safe.Keyring", "formats.safe.Passphrase", "formats.safe.Recipient"),
    *("formats.ntcf.Column", "formats.ntcf.Schema", "formats.ntcf.logs.Logs"),
}
"""Programs call these classes. They get the others' instances from a function."""

MEMBERS = {
    "formats.Source": "read_at size",
    "formats.BytesSource": "read_at size",
    "formats.FileSource": f"{CLOSES} read_at size",
    "formats.sixcy.Archive": f"{CLOSES} members open read recovered verify",
    "formats.sixcy.Member": "name size",
    "formats.sixcy.Writer": "add add_folder add_path add_symlink",
    "formats.sixcy.Editor": "add add_folder add_symlink change open paths read remove rename save",
    "formats.sixcy.Editor.open()": "read_at size truncate write_at",
    "formats.safe.Config": "adaptive",
    "formats.safe.Identity": "generate public",
    "formats.safe.open()": f"{CLOSES} read_at size verify",
    "formats.safe.edit()": "read_at save size truncate write_at",
    "formats.safe.create()": "write",
    "formats.slz.Reader": f"{CLOSES} read_at size stream verify",
    "formats.slz.Writer": "write",
    "formats.ntcf.Column": "name type",
    "formats.ntcf.Schema": "columns",
    "formats.ntcf.Type": "BOOL ENUM IP PORT STRING TIMESTAMP UINT",
    "formats.ntcf.View": VIEW,
    "formats.ntcf.Table": f"{CLOSES} {VIEW} verify",
    "formats.ntcf.open_all()": VIEW,
    "formats.ntcf.create()": "checkpoint write",
    "formats.ntcf.logs.Logs": f"{CLOSES} batches infer_schema kinds notes",
}
"""By class, or by the function that returns an object whose class has no public name."""
