"""Files that are no logs, known by their first bytes, and what to do with each."""

import re

START_SIZE = 4096
"""The bytes that it takes to know a file."""
PARQUET = re.compile(rb"PAR1[\x00-\x1f]")

_EXTRACT = "extract the logs, and pack those"
_FORMATS = {
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\xa1\xb2\x3c\x4d|\n\r\r\n....(\x1a\x2b|\x4d\x3c)": (
        "is a packet capture (pcap); make a log of it with zeek -r, suricata -r or tshark -T fields"
    ),
    rb".{257}ustar(\x0000|  \x00)": f"is a tar archive; {_EXTRACT}",
    rb"PK\x03\x04": "is a zip archive or a spreadsheet; extract the log, or save it as CSV",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": f"is a 7z or RAR archive; {_EXTRACT}",
    rb"\.6cy.\x00": "is a .6cy archive; mount it, and pack the logs in it",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet or another Office file; save it as CSV",
    rb"NTCF\x01\x00": "is an NTCF table already; pipe it through 'sixfs query --format jsonl'",
    rb"-----BEGIN SAFE": "is encrypted; pipe it through 'sixfs unpack - -o -'",
    rb"\xfe\xdc\xba\x98": "is a .slz file; pipe it through 'sixfs unpack - -o -'",
    PARQUET.pattern: "is Parquet, which cannot be read from a pipe or through compression; name the file",
    rb"LPKSHHRH": "is a systemd journal; pipe it through journalctl -o json --file",
    rb"ElfFile\x00": "is a Windows event log (EVTX); export it as CSV or JSON",
    rb"\x0c\xa5[\x01\x02]\x00": "is an nfcapd file; pipe it through nfdump -o csv -r",
    rb"SQLite format 3\x00": "is an SQLite database; export a table with sqlite3 -header -csv",
    rb"\x7fELF": "is a program, not a log",
    rb"%PDF-": "is a PDF document, not a log",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "is an image, not a log",
}
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")


def known_format(start: bytes) -> str | None:
    return next((what for magic, what in _FORMATS.items() if re.match(magic, start, re.DOTALL)), None)


def is_binary(text: bytes) -> bool:
    """Whether the start of what should be UTF-8 text has controls throughout. A run of NULs counts as one."""
    start = re.sub(rb"\0+", b"\0", text[:START_SIZE])
    return len(_CONTROLS.findall(start)) > max(8, len(start) // 16)
