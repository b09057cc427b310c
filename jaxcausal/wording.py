"""Counts in messages, with the nouns and verbs that agree with them."""

from __future__ import annotations

from typing import SupportsInt


def agreeing(count: SupportsInt, singular: str, plural: str) -> str:
    """The word for this count, as in `agreeing(lost, "is", "are")`."""
    return singular if int(count) == 1 else plural


def counted(count: SupportsInt, singular: str, plural: str | None = None) -> str:
    """As in "1 subject" or "1,200 subjects". Phrases serve too: "subject is", "subjects are"."""
    return f"{int(count):,} {agreeing(count, singular, plural or singular + 's')}"
