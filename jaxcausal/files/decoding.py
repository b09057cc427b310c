"""From bytes to text."""

from __future__ import annotations

import io
import re

import chardet

from jaxcausal.errors import DataError
from jaxcausal.files.options import ReadOptions

# The DOS, Mac and regional eras would claim Western files that have a lone ° or €.
_ERAS = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.LEGACY_ISO
_SAMPLE = 1 << 16


def decode(raw: bytes, options: ReadOptions) -> str:
    """The file's text. A code page, which no file declares, is guessed with a warning."""
    encoding = options.encoding
    if encoding is None:
        encoding, media_type = _detect(raw)
        if encoding is None:
            raise DataError(
                f"The file is not text ({media_type}), nor an Excel, Parquet, Stata, SAS or SPSS "
                "file. Unpack it if it is compressed, or save it as CSV."
            )
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} holds the byte 0x{raw[error.start]:02x}, which is not valid {encoding}: "
            "the file has another encoding, or mixes two. Save it as UTF-8, or state the "
            'encoding, as in encoding="cp1252".'
        ) from None
    if options.encoding is None and not _is_unicode(encoding):
        _announce_guess(raw, text, encoding, options)
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def declared_encoding(raw: bytes) -> str | None:
    """UTF-8, UTF-16 or UTF-32, which the bytes show for certain. None for anything else."""
    encoding, _ = _detect(raw)
    return encoding if encoding and _is_unicode(encoding) else None


def _detect(raw: bytes) -> tuple[str | None, str | None]:
    """The encoding, which is None for a binary file, and the media type."""
    # UTF-16 and some archives are valid UTF-8 too, but with zero bytes from the first line on.
    if _utf8_fault(raw) is None and b"\0" not in io.BytesIO(raw).readline():
        return "utf-8", "text/plain"
    found = chardet.detect(
        _wording(raw), encoding_era=_ERAS, prefer_superset=True, compat_names=False
    )
    return found["encoding"], found["mime_type"]


def _wording(raw: bytes) -> bytes:
    """What tells the language: each cell once, without the numbers that would drown it."""
    if b"\0" in raw:  # UTF-16, UTF-32 or no text at all
        return raw
    start = raw.rfind(b"\n", 0, _utf8_fault(raw)) + 1
    cells = re.split(rb'[\t\r\n,;"]+', raw[: min(start, 1024)] + b" " + raw[start : start + 2**20])
    words = (x for x in dict.fromkeys(cells) if not (x.isascii() and re.search(rb"\d", x)))
    return b" ".join(words)


def _is_unicode(encoding: str) -> bool:
    return encoding.startswith(("utf-8", "utf-16", "utf-32"))


def _utf8_fault(raw: bytes) -> int | None:
    """The position of the first byte that is not valid UTF-8, if there is one."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        return error.start
    return None


def _announce_guess(raw: bytes, text: str, encoding: str, options: ReadOptions) -> None:
    if (fault := _utf8_fault(raw)) is None:
        return
    line = raw.count(b"\n", 0, fault) + 1
    if not raw[: raw.rfind(b"\n", 0, fault) + 1].isascii():  # one word would get two spellings
        raise DataError(
            f"Line {line} holds the byte 0x{raw[fault]:02x}, which is not valid utf-8, though the "
            "lines before it are: the file mixes two encodings. Save it as UTF-8, or if it has "
            f'only one, state it, as in encoding="{encoding}".'
        )
    start = len(raw[:fault].decode(encoding, "ignore"))
    options.warnings.append(
        f"The file is not UTF-8, from line {line}. It was read as {encoding}, which gives "
        f"{_samples(text[max(start - 20, 0) : start + _SAMPLE])}. Confirm it with "
        f'encoding="{encoding}", or name the right encoding, such as "cp1252" for Western Europe.'
    )


def _samples(text: str) -> str:
    """A few words that between them show the most letters from outside ASCII."""
    words = dict.fromkeys(
        re.findall(r"[A-Za-z]{0,20}(?:[^\x00-\x7f]{1,20}[A-Za-z]{0,20}){1,5}", text)
    )
    unseen, shown = {letter for letter in text if not letter.isascii()}, list[str]()
    while unseen and words and len(shown) < 4:
        shown.append(max(words, key=lambda word: len(unseen & set(word))))
        unseen -= set(shown[-1])
    return ", ".join(map(repr, shown))
