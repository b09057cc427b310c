"""Counts in messages, with the nouns and verbs that agree with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import SupportsInt


def agreeing(count: SupportsInt, singular: str, plural: str) -> str:
    """The word for this count, as in `agreeing(lost, "is", "are")`."""
    return singular if int(count) == 1 else plural


def counted(count: SupportsInt, singular: str, plural: str | None = None) -> str:
    """As in "1 subject" or "1,200 subjects". Phrases serve too: "subject is", "subjects are"."""
    return f"{int(count):,} {agreeing(count, singular, plural or singular + 's')}"


def joined(items: Sequence[str], last: str = " and ") -> str:
    """As in "a, b and c"."""
    return last.join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def capitalised(text: str) -> str:
    """With a capital first letter, and the rest as it was."""
    return text[:1].upper() + text[1:]


def uncapitalised(text: str) -> str:
    """A title as it reads inside a sentence."""
    return text[:1].lower() + text[1:]
