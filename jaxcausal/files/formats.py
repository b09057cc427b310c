"""Recognising a file's format from its first bytes, whatever it is called."""

from __future__ import annotations

from jaxcausal.errors import DataError

HEAD_BYTES = 64

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "excel",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one protected by a password",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"%PDF": "a PDF document",
    b"RDX": "an R workspace",
    b"X\n\x00\x00": "an R object",
}
# Formats with no signature that is always present: Stata before version 13, an empty Parquet.
_BY_SUFFIX = {".dta": "dta", ".parquet": "parquet", ".sas7bdat": "sas7bdat"}


def recognise(head: bytes, suffix: str) -> str:
    """The name of the format, which is "text" if nothing says otherwise."""
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    for signature, description in _UNREADABLE.items():
        if head.startswith(signature):
            raise DataError(f"The file is {description}. Save it as CSV or as a plain .xlsx.")
    if not head:
        raise DataError("The file is empty.")
    return _BY_SUFFIX.get(suffix.lower(), "text")
