"""Run each page's Python blocks, and put what they print and draw after them."""

from __future__ import annotations

import base64
import contextlib
import functools
import io
import re
import tempfile
import warnings
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from sphinx.application import Sphinx

import jaxcausal as jc

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def output_of(code: str, page: str, namespace: dict[str, Any]) -> str:
    """As Markdown. Warnings are shown, as a user would see them."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(record=True) as caught,
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        warnings.simplefilter("always", jc.JaxCausalWarning)
        exec(compile(code, page, "exec"), namespace)
    ours = (x for x in caught if issubclass(x.category, jc.JaxCausalWarning))
    text = "".join(f"{x.category.__name__}: {x.message}\n" for x in ours) + printed.getvalue()
    pieces = [f"````{{code-block}} text\n:caption: Output\n\n{text.rstrip()}\n````"] if text else []
    for number in plt.get_fignums():
        plt.figure(number).savefig(picture := io.BytesIO(), format="png", dpi=110)
        address = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        pieces.append(f'<p><img src="{address}" alt="The figure that the code above draws"></p>')
    plt.close("all")
    return "".join(f"\n{piece}\n" for piece in pieces)


def with_outputs(app: Sphinx, page: str, source: list[str]) -> None:
    namespace: dict[str, Any] = {"print": functools.partial(print, end="\n\n")}  # outputs apart
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        source[0] = BLOCK.sub(lambda x: x[0] + output_of(x[1], page, namespace), source[0])


def setup(app: Sphinx) -> None:
    plt.switch_backend("agg")
    app.connect("source-read", with_outputs)
