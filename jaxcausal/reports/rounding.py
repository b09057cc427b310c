"""How a report writes a number."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxcausal.reports.readings import ratio_in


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


def scale(row: Mapping[str, Any]) -> float:
    """By which the numbers in a row of estimates are rounded."""
    spreads = (row.get("se"), row.get("sd"), (row["upper"] - row["lower"]) / 4)
    spread = next((x for x in spreads if x is not None and 0 < x < math.inf), math.nan)
    if ratio_in(row.get("parameter")) and row["lower"] > 0:  # a wide one keeps its lower limit
        return min(spread, 0.1, row["lower"])
    return spread


def figure(row: Mapping[str, Any], key: str) -> str:
    return number(row.get(key), scale(row))


def interval(row: Mapping[str, Any]) -> str:
    if pd.isna(row["lower"]) and pd.isna(row["upper"]):
        return "none"
    return f"{figure(row, 'lower')} to {figure(row, 'upper')}"


def chance(value: float) -> str:
    if pd.isna(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def equals(p_value: float) -> str:
    """What follows "p" in a sentence."""
    text = chance(p_value)
    sign, digits = (text[0], text[1:]) if text.startswith(("<", ">")) else ("=", text)
    return f"{sign}\N{NO-BREAK SPACE}{digits}"
