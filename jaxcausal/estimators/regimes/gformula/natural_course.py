"""The natural-course check: do the fitted models reproduce the data that they were fitted to?"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.columns import show
from jaxcausal.estimators.regimes.gformula import problem
from jaxcausal.estimators.regimes.gformula.natural_history import NaturalHistory
from jaxcausal.estimators.regimes.gformula.natural_risk import NaturalRisk
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.results import display, plots


@dataclasses.dataclass(frozen=True)
class NaturalCourse:
    """`table` has each variable's observed mean by period, its `se`, and its simulated mean.

    An event `y` has the variable `risk of y`, through each period, and a count `count of y`.

    `among` says whether they are those of everyone or of the regime's followers. A simulated mean
    several standard errors from the observed one points to a wrong model.
    """

    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        parts: Sequence[Part],
        propensity: ModelFormula | None,
        censoring: ModelFormula | None,
        competing: ModelFormula | None,
    ) -> NaturalCourse:
        rows, done = [], set()
        for part in parts:
            borrows = problem.simulated(part).linearised.borrows
            if borrows and part.arm in done:
                continue  # every regime has the same models
            done.add(part.arm)
            kind = NaturalHistory if part.setup.targets.timeline is None else NaturalRisk
            check = kind(part, propensity, censoring, competing)
            simulated, periods = check.simulated(), check.cohort.periods
            keys = {
                "arm": part.arm,
                "regime": None if borrows else part.regime,
            }
            keys = {name: value for name, value in keys.items() if value is not None}
            keys["among"] = (
                "everyone" if check.everyone or len(check.cohort.levels) == 1 else "followers"
            )
            rows += [
                keys
                | {"variable": name, "period": periods[m], "observed": mean, "se": se}
                | {"simulated": simulated[name, m]}
                for (name, m), (mean, se) in check.observed().items()
                if (name, m) in simulated
            ]
        return cls(pd.DataFrame(rows))

    def plot(self) -> Any:
        """A panel for each variable. Returns the Axes, as an array."""
        import matplotlib.pyplot as plt

        variables = self.table["variable"].unique()
        across = 2 if len(variables) == 4 else min(3, len(variables))
        down = -(-len(variables) // across)
        size = (max(5.6, 3.6 * across), 0.8 + 2.8 * down)
        figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
        periods = pd.Index(self.table["period"].unique())
        keys = [name for name in ("arm", "regime", "among") if name in self.table]
        groups, lines = list(self.table.groupby(keys, sort=False)), {}
        for ax, variable in zip(grid.flat, variables, strict=False):
            for i, (key, group) in enumerate(groups):
                table, colour = group[group["variable"] == variable], f"C{i}"
                x = periods.get_indexer(table["period"]) + 0.12 * (i - (len(groups) - 1) / 2)
                ax.errorbar(
                    x, table["observed"], 1.96 * table["se"], fmt="o", ms=4, color=colour, lw=1
                )
                name = plots.plain(", ".join(map(show, key)))
                (lines[name],) = ax.plot(x, table["simulated"], "x-", color=colour, lw=1.2)
            ticks = np.arange(len(periods))[:: -(-len(periods) // 8)]
            ax.set_xticks(ticks, [plots.plain(show(period)) for period in periods[ticks]])
            ax.set(xlabel="period", title=plots.plain(variable), xlim=(-0.5, len(periods) - 0.5))
            ax.spines[["top", "right"]].set_visible(False)
        for ax in grid.flat[len(variables) :]:
            ax.remove()
        figure.suptitle(
            "Observed means with 95% intervals (dots), and simulated (crosses)", fontsize=10
        )
        figure.legend(
            lines.values(),
            lines,
            frameon=False,
            loc="outside lower center",
            ncols=min(4, len(lines)),
        )
        return grid.ravel()[: len(variables)]

    def __repr__(self) -> str:
        return "Natural course\n\n" + self.table.to_string(index=False, float_format=display.NUMBER)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format=display.NUMBER)
