"""How a report writes a number."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd


def number(value: Any, scale: Any = None) -> str:
    """Rounded where `scale`, such as a standard error, has its second digit; or to four digits."""
    if pd.isna(value):
        return ""
    if math.isinf(value):
        text = "-∞" if value < 0 else "∞"
    elif scale is not None and 1e-6 < scale < 1e9 and abs(value) < 1e12:
        text = f"{value:z,.{max(0, 1 - math.floor(math.log10(scale)))}f}"
    else:
        text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:z.4g}"
    return text.replace("-", "\N{MINUS SIGN}")
