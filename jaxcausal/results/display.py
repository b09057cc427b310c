"""How results look in a terminal and in a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

Sections = Mapping[str, Sequence[str]]  # headed lists that follow a table
CONTROL = "Control"  # the heading of the sentences that say what is compared with what
NUMBER = "{:.4g}".format


def table_text(table: pd.DataFrame, **options: Any) -> str:
    return table.rename_axis(None).to_string(float_format=NUMBER, **options)


def as_text(title: str, table: pd.DataFrame, sections: Sections) -> str:
    lines = [title, "", table_text(table, na_rep="")]
    for heading, items in sections.items():
        if items:
            lines += ["", heading]
            lines += [
                textwrap.fill(x, 96, initial_indent="  ", subsequent_indent="    ") for x in items
            ]
    return "\n".join(lines)


def as_html(title: str, table: pd.DataFrame, sections: Sections) -> str:
    """The sections are folded away, except those that name the control or say what went wrong."""
    pieces = [f"<p><b>{html.escape(title)}</b></p>"]
    pieces.append(table.rename_axis(None).to_html(float_format=NUMBER, na_rep=""))
    for heading, items in sections.items():
        if items:
            entries = "".join(f"<li>{html.escape(item)}</li>" for item in items)
            opened = " open" if heading in (CONTROL, "Warnings", "Failed", "Not estimable") else ""
            pieces.append(
                f"<details{opened}><summary>{heading}</summary><ul>{entries}</ul></details>"
            )
    return "\n".join(pieces)
