"""From bytes to text."""

from __future__ import annotations

import codecs
import re

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from jaxcausal.errors import DataError
from jaxcausal.files.options import ReadOptions

_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE = 1 << 16


def decode(raw: bytes, options: ReadOptions) -> str:
    """The file's text. A code page, which no file declares, is guessed with a warning."""
    declared = options.encoding or declared_encoding(raw)
    try:
        text = raw.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(declared or "utf-8", "replace").count("\n") + 1
        _refuse_binary(raw[:_SAMPLE].decode(declared or "latin-1", "replace"))
        guess = None if declared else _code_page(raw, error.start)
        if guess is None:
            raise DataError(
                f"Line {line} holds the byte 0x{raw[error.start]:02x}, which is not valid "
                f"{declared or 'utf-8'}: the file has another encoding, or mixes two. Save it as "
                'UTF-8, or state the encoding, as in encoding="cp1252".'
            ) from None
        text = raw.decode(guess)
        options.warnings.append(
            f"The file is not UTF-8, from line {line}. It was read as {guess}, which gives "
            f"{_samples(text[max(error.start - 20, 0) :][:_SAMPLE])}. Confirm it with "
            f'encoding="{guess}", or name the right encoding.'
        )
    _refuse_binary(text[:_SAMPLE])
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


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


def declared_encoding(raw: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16."""
    marked, _ = identify_sig_or_bom(raw)
    if marked is not None:
        return codecs.lookup(marked).name
    even, odd = raw[0:1000:2], raw[1:1000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _refuse_binary(sample: str) -> None:
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 100:
        raise DataError(
            "The file is not text, nor an Excel, Parquet, Stata, SAS or SPSS file. Save it as CSV."
        )


def _code_page(raw: bytes, start: int) -> str | None:
    """The likeliest Windows code page, or None if there is none or part of the file is UTF-8."""
    sample = raw[max(start - _SAMPLE, 0) : start + _SAMPLE]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(_decodes(run, "utf-8") for run in runs) > len(runs) / 4:
        return None
    # Latin alphabets scatter their accents among ASCII letters; other scripts come in runs.
    if sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs)) / 2:
        candidates = ["cp1252", "cp1250"]
    else:
        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)[:-1] or runs)
        candidates = [match.encoding for match in from_bytes(words, cp_isolation=_CODE_PAGES)]
    return next((name for name in candidates if _decodes(raw, name)), None)


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
