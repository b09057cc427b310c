"""The result of `power`: a curve with its Monte Carlo error, and the sample size read off it."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from jaxcausal.errors import (
    ConvergenceWarning,
    IdentificationError,
    JaxCausalWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.results import display, plots
from jaxcausal.results.intervals.few_events import score_limits
from jaxcausal.results.intervals.inference import critical
from jaxcausal.simulate.power.runs import PlannedTrial, StudyRun

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_TARGETS = (0.8, 0.9)
NEAR = 1.25  # a ratio of two sizes
ROUNDING = 1e-9


class PowerCurve:
    """The share of the studies of each size in which the decision was reached.

    Attributes:
        table: For each `decision` and `n`: the `power`, its Monte Carlo `se` and 95% limits `lower`
            and `upper`, and the numbers of `studies` and of those `refused`. A refused study counts
            as one that showed nothing.
        verdicts: Whether each decision was reached in each study, by `n` and `seed`.
        refusals: The `n`, `seed`, `error` and `message` of each refused study.
        warnings: One for the refusals, and one of each kind that the studies gave.
    """

    def __init__(self, trial: PlannedTrial, runs: Sequence[StudyRun]) -> None:
        runs = sorted(runs, key=lambda run: run.n)
        self._title = f"Power of {trial.estimator!r}"
        self._decision, self._size_name = trial.criterion.description, trial.source.size_name
        self._source, self._in_batch = trial.source.description, sum(x.in_batch for x in runs)
        self._adjusted = callable(trial.criterion.decision) or bool(trial.criterion.multiplicity)
        names = list(dict.fromkeys(name for run in runs for name in run.verdicts))
        self.verdicts = pd.DataFrame(
            [[run.verdicts.get(name, False) for name in names] for run in runs],
            pd.MultiIndex.from_tuples([(run.n, run.seed) for run in runs], names=["n", "seed"]),
            names,
        )
        self.refusals = pd.DataFrame(
            [(x.n, x.seed, type(x.refusal).__name__, str(x.refusal)) for x in runs if x.refusal],
            columns=["n", "seed", "error", "message"],
        )
        self.table = _table(self.verdicts, self.refusals)
        self.warnings = (*_of_refusals(self.refusals, len(runs)), *_one_of_each_kind(runs))

    def sample_size(self, target: float = 0.8, decision: str | None = None) -> int:
        """The n at which the power reaches `target`, read between the sizes that were simulated.

        Args:
            decision: Needed if the table has several.
        """
        if not 0 < target < 1:
            raise SpecificationError(f"target={target!r} must be a share, as 0.8 is.")
        curve = self._curve(decision)
        if (found := _crossing(curve, "power", target)) is None:
            raise IdentificationError(_out_of_range(curve, target))
        if (gap := _too_wide_a_gap(curve, found)) is not None:
            between = np.unique(np.geomspace(*gap, 5).round().astype(int)).tolist()
            raise IdentificationError(
                f"A power of {target:g} lies between n = {gap[0]:,} and {gap[1]:,}. At one of them "
                "all studies gave the same verdict, which does not show where. Run power() again "
                f"with sizes={between}."
            )
        return found

    def plot(self, target: float | None = 0.8, *, ax: Axes | None = None) -> Axes:
        """The power against n, with its 95% Monte Carlo limits and a line at `target`."""
        ax, curves = plots.axes(ax), self.table.groupby("decision", sort=False)
        for name, curve in curves:
            sizes, power = curve["n"].to_numpy(), curve["power"].to_numpy()
            between = np.linspace(sizes[0], sizes[-1], 200)
            smooth = ndtr(np.interp(np.sqrt(between), *_knots(curve, "power")))
            is_joint = name in ("any", "all")  # and so may lie on the curve of one comparison
            colour = plots.BLUE if len(curves) == 1 else None
            label = plots.plain(name)
            (line,) = ax.plot(between, smooth, ":" if is_joint else "-", color=colour, label=label)
            reach = np.abs(curve[["lower", "upper"]].to_numpy().T - power)
            marker = "x" if is_joint else "o"
            ax.errorbar(sizes, power, reach, fmt=marker, color=line.get_color(), ms=5, capsize=3)
        if target is not None:
            ax.axhline(target, color=plots.GREY, linewidth=0.8, linestyle="--")
        ax.set(xlabel=self._size_name, ylabel="power", ylim=(0, 1.02))
        ax.locator_params(axis="x", integer=True)
        ax.set_title(plots.plain(textwrap.fill(self._decision.rstrip("."), 90)), fontsize=9)
        if len(curves) > 1:
            ax.legend(**plots.BELOW)
        return ax

    def __repr__(self) -> str:
        return display.as_text(self._title, self._printed(), self._sections())

    def _repr_html_(self) -> str:
        return display.as_html(self._title, self._printed(), self._sections())

    def _curve(self, decision: str | None) -> pd.DataFrame:
        names = list(self.verdicts)
        if decision is None and len(names) > 1:
            raise SpecificationError(
                f"Say which decision is to have that power, as decision=, from: {', '.join(names)}."
            )
        chosen = names[0] if decision is None else one_of("decision", decision, names)
        return self.table[self.table["decision"] == chosen]

    def _printed(self) -> pd.DataFrame:
        return self.table.set_index("decision").round(3)

    def _sections(self) -> dict[str, list[str]]:
        decision, sizes = [self._decision], []
        if self.verdicts.shape[1] > 1 and not self._adjusted:
            decision.append("Each comparison is tested alone. To adjust them, give multiplicity=.")
        for name, curve in self.table.groupby("decision", sort=False):
            whose = f"{name}: " * (self.verdicts.shape[1] > 1)
            sizes += [whose + x for target in USUAL_TARGETS for x in _size_in_words(curve, target)]
        studies = [self._source]
        if self._in_batch:
            studies.append(
                f"{self._in_batch:,} of the {len(self.verdicts):,} were solved in batches."
            )
        return {
            "Decision": decision,
            "Sample size": sizes or ["No power of 80% or 90% lies between these sizes."],
            "Studies": studies,
            "Warnings": list(map(str, self.warnings)),
        }


def _table(verdicts: pd.DataFrame, refusals: pd.DataFrame) -> pd.DataFrame:
    by_size = verdicts.groupby("n")
    table = by_size.mean().rename_axis(columns="decision").unstack().rename("power").reset_index()
    power, studies = table["power"].to_numpy(), table["n"].map(by_size.size()).to_numpy()
    lower, upper = score_limits(power, studies, critical(0.95))
    return table.assign(
        se=np.sqrt(power * (1 - power) / studies),
        lower=lower,
        upper=upper,
        studies=studies,
        refused=[int((refusals["n"] == n).sum()) for n in table["n"]],
    )


def _knots(curve: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The root of n and the normal deviate of the power, which are taken as linear between sizes.

    That is exact for a test of a normal estimate. Where chance has made the power fall as n rises,
    those sizes are first given their mean.
    """
    power, half = isotonic_regression(curve[column].to_numpy()).x, 0.5 / curve["studies"].max()
    return np.sqrt(curve["n"].to_numpy()), ndtri(power.clip(half, 1 - half))


def _crossing(curve: pd.DataFrame, column: str, target: float) -> int | None:
    """The least n that has this power. None if that lies outside the sizes."""
    (roots, deviates), wanted = _knots(curve, column), ndtri(target)
    if not deviates[0] - ROUNDING <= wanted <= deviates[-1] + ROUNDING:
        return None
    after = int(np.argmax(deviates >= wanted - ROUNDING))
    pair = slice(max(after - 1, 0), after + 1)
    return math.ceil(np.interp(wanted, deviates[pair], roots[pair]) ** 2 - ROUNDING)


def _too_wide_a_gap(curve: pd.DataFrame, n: int) -> tuple[int, int] | None:
    """The sizes on either side of n, if it was read far towards a power of 0 or 1.

    The normal deviate of such a power may be anything, and so may the slope of the curve.
    """
    below, above = curve[curve["n"] < n].tail(1), curve[curve["n"] >= n].head(1)
    for low, high in zip(below.itertuples(), above.itertuples(), strict=False):
        if (high.power == 1 and n > NEAR * low.n) or (low.power == 0 and NEAR * n < high.n):
            return int(low.n), int(high.n)
    return None


def _size_in_words(curve: pd.DataFrame, target: float) -> Iterable[str]:
    if (n := _crossing(curve, "power", target)) is None:
        return
    if (gap := _too_wide_a_gap(curve, n)) is not None:
        yield f"{target:.0%} power between n = {gap[0]:,} and {gap[1]:,}. Try sizes in between."
    else:
        least, most = (_crossing(curve, column, target) for column in ("upper", "lower"))
        low = f"under {curve['n'].min():,}" if least is None else f"{least:,}"
        high = f"over {curve['n'].max():,}" if most is None else f"{most:,}"
        yield f"{target:.0%} power at n = {n:,} (Monte Carlo limits {low} to {high})."


def _out_of_range(curve: pd.DataFrame, target: float) -> str:
    if min(target, 1 - target) < 0.5 / (studies := curve["studies"].max()):
        return f"{studies:,} studies are too few to find a power of {target:g}. Raise studies=."
    is_short = curve["power"].mean() < target
    end = curve.iloc[-1 if is_short else 0]
    sizes = np.unique(np.ceil(end["n"] * np.array([1, 2, 4] if is_short else [0.25, 0.5, 1])))
    return (
        f"The sizes do not reach {'up' if is_short else 'down'} to a power of {target:g}: at n = "
        f"{end['n']:,} it is {end['power']:.3g}. Run power() again with "
        f"sizes={sizes.astype(int).tolist()}."
    )


def _of_refusals(refusals: pd.DataFrame, studies: int) -> Iterable[ConvergenceWarning]:
    for example in refusals.head(1).itertuples():
        yield ConvergenceWarning(
            f"{len(refusals):,} of the {studies:,} studies could not be analysed, and so count as "
            f"showing nothing. The result's `refusals` lists them. The first, at n = "
            f"{example.n:,}: {example.message}"
        )


def _one_of_each_kind(runs: Sequence[StudyRun]) -> Iterable[JaxCausalWarning]:
    by_kind: dict[type[Warning], list[tuple[int, Warning]]] = {}
    for run in runs:
        for kind, warning in {type(x): x for x in reversed(run.warnings)}.items():
            by_kind.setdefault(kind, []).append((run.n, warning))
    alone = sum(not run.in_batch for run in runs)
    which = "studies" if alone == len(runs) else "studies that were fitted alone"
    for kind, found in by_kind.items():
        n, example = found[0]
        yield (kind if issubclass(kind, JaxCausalWarning) else JaxCausalWarning)(
            f"{len(found):,} of the {alone:,} {which} gave a {kind.__name__}. The first, at n = "
            f"{n:,}: {example}"
        )
