"""Curves over time, with their bands and the numbers at risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import show
from jaxcausal.results import plots
from jaxcausal.results.meanings import Meanings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = (plots.BLUE, plots.ORANGE, "#2c7d4f", "#7d4aa3", "#a02c44", "#7a6a1f")
LIMITS = ("estimate", "lower", "upper", "band_lower", "band_upper")
MOST_TICKS = 8
MOST_MARKS = 200  # of censoring, along one curve: closer ones would merge
LINE = 12  # points from one row of numbers at risk to the next


class CurveStyle(NamedTuple):
    time: str
    level: float
    survival: bool
    band: bool
    at_risk: bool
    censored: bool
    continuous: bool


def draw(
    table: pd.DataFrame,
    meanings: Meanings,
    timelines: Mapping[str, Timeline],
    style: CurveStyle,
    ax: Axes | None,
) -> Axes:
    risks = {name: timelines[name] for name in meanings if name in timelines}
    ax = plots.axes(ax, (6.8, 4.2 + 0.2 * len(risks) * style.at_risk))
    times = pd.Index(table["time"].unique())
    numeric = pd.api.types.is_numeric_dtype(times)
    places = pd.Series(times.to_numpy(float) if numeric else np.arange(len(times)), times)
    colours = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(meanings)}
    marked = False
    for name, meaning in meanings.items():
        rows = table[table["parameter"] == name]
        values = 1 - rows[list(LIMITS)] if style.survival else rows[list(LIMITS)]
        x = places[rows["time"]].to_numpy()
        _one(ax, x, values, _short(name, meanings), colours[name], style.band, style.continuous)
        if style.censored and name in risks and len(ends := _censored(risks[name], rows["time"])):
            at = ends.to_numpy(float) if style.continuous else places[ends].to_numpy()
            steps = np.searchsorted(x, at, "right") - 1
            mark_censoring(ax, at, values["estimate"].to_numpy()[steps], colours[name])
            marked = True
        if meaning.role == "difference":
            ax.axhline(meaning.null, color=plots.GREY, linewidth=0.8)
    kinds = list(dict.fromkeys(name.partition("[")[0] for name in meanings))
    ylabel = "share without the event" if style.survival else " and ".join(kinds)
    ylabel = "mean cumulative count" if kinds == ["count"] else ylabel
    ax.set(xlabel=plots.plain(style.time), ylabel=plots.plain(ylabel))
    if len(risks) == len(meanings):
        ax.set_ylim(*((None, 1.005) if style.survival else (0, None)))
    if kinds == ["count"]:  # a band has no ceiling, and its tail would flatten the curves
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.1 * table["upper"].max()))
    shading = f"Shaded: {100 * style.level:g}% pointwise intervals."
    shading += " Dotted: simultaneous band." if style.band else ""
    shading += " Ticks: censoring." if marked else ""
    ax.set_title(shading, fontsize=8, color=plots.GREY, loc="right")
    if len(meanings) > 1:
        ax.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1.0, 0.5))
    ticks = _ticks(ax, places, style.continuous)
    if style.at_risk and risks:
        _numbers_at_risk(ax, ticks, risks, meanings, colours)
    return ax


def mark_censoring(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Ticks on a curve. Of very many, those that would hide each other are drawn as one."""
    if len(x) > MOST_MARKS:
        kept = np.unique(np.round((x - x.min()) / np.ptp(x) * MOST_MARKS), return_index=True)[1]
        x, y = x[kept], y[kept]
    ax.scatter(x, y, s=80, marker="|", linewidths=0.8, color=colour, zorder=3, gid="censored")


def _censored(line: Timeline, shown: pd.Series) -> pd.Index:
    """The times within a drawn curve at which someone leaves its risk set with no event."""
    ended = line.final_events if line.endings is None else line.endings
    if line.followed is not None:
        times, exits = np.unique(line.followed[1], return_counts=True)
        position = np.minimum(np.searchsorted(line.clock, times), len(line.clock) - 1)
        times = times[exits > ended[position] * (line.clock[position] == times)]
        return pd.Index(times[(times >= shown.min()) & (times <= shown.max())])
    if line.endings is None:  # its curve comes from a model, and its competing events are uncounted
        return line.times[:0]
    leaving = line.at_risk - np.append(line.at_risk[1:], 0) > ended
    return line.times[leaving & line.times.isin(shown)]


def _short(name: str, meanings: Meanings) -> str:
    """The arm or the regime alone, where all the labels share their first word."""
    if len({x.partition("[")[0] for x in meanings}) > 1 or "[" not in name:
        return plots.plain(name)
    return plots.plain(name.partition("[")[2][:-1])


def _one(
    ax: Axes, x: np.ndarray, values: pd.DataFrame, label: str, colour: str, band: bool, steps: bool
) -> None:
    line = {"color": colour, "drawstyle": "steps-post" if steps else "default"}
    marker = "o" if len(x) <= 20 else None
    ax.plot(x, values["estimate"], label=label, marker=marker, markersize=3.5, **line)  # type: ignore
    step = "post" if steps else None
    shade = {"color": colour, "alpha": 0.15, "linewidth": 0, "step": step}
    ax.fill_between(x, values["lower"], values["upper"], **shade)  # type: ignore[arg-type]
    for side in ("band_lower", "band_upper") if band else ():
        ax.plot(x, values[side], linestyle=":", linewidth=0.9, **line)  # type: ignore[arg-type]


def _ticks(ax: Axes, places: pd.Series, continuous: bool) -> pd.Series:
    """Set the ticks, and give their places by time. In discrete time each is at a period."""
    if continuous:
        from matplotlib.ticker import MaxNLocator

        locator = MaxNLocator(MOST_TICKS, steps=[1, 2, 2.5, 5, 10])
        found = np.asarray(locator.tick_values(places.min(), places.max()))
        found = found[(found >= places.min()) & (found <= places.max())]
        ticks = pd.Series(found, [float(f"{x:.12g}") for x in found])  # not 0.6000000000000001
    else:
        ticks = places.iloc[:: -(-len(places) // MOST_TICKS)]
    ax.set_xticks(ticks.to_numpy(), [plots.plain(show(time)) for time in ticks.index])
    return ticks


def _numbers_at_risk(
    ax: Axes,
    ticks: pd.Series,
    risks: Mapping[str, Timeline],
    meanings: Meanings,
    colours: Mapping[str, str],
) -> None:
    def write(text: str, x: float, row: int, colour: str, *, heading: bool = False) -> None:
        ax.annotate(
            text,
            (x, 0),
            xycoords=("axes fraction" if heading else "data", "axes fraction"),
            xytext=(-12 * heading, -38 - LINE * row),
            textcoords="offset points",
            ha="right" if heading else "center",
            va="top",
            fontsize=8,
            color=colour,
            annotation_clip=False,
        )

    write("At risk", 0, 0, "black", heading=True)
    for row, (name, timeline) in enumerate(risks.items(), int(len(risks) > 1)):
        if len(risks) > 1:
            write(_short(name, meanings), 0, row, colours[name], heading=True)
        for time, x in ticks.items():
            write(f"{timeline.number_at_risk(time):,}", x, row, colours[name])
