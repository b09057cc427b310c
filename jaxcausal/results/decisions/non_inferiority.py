"""The one-sided test that a new treatment is not worse than the control by a margin or more."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from jaxcausal.keywords import Better
from jaxcausal.results import display, plots
from jaxcausal.results.equivalence import Equivalence
from jaxcausal.results.meanings import Meaning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class NonInferiority:
    """The verdict of `non_inferiority`. Printed, it is a sentence.

    Attributes:
        lower, upper: The 1 - 2 `alpha` interval. Its limit on the worse side decides.
        p_value: One-sided, against a value at the `threshold` or worse.
        threshold: The value of the parameter that lies the margin away from no effect.
        better: The direction of the parameter that favours the new treatment.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> result = jc.IPCW(propensity="C(time) + x").fit(data).non_inferiority(2.5)
        >>> result.shown, result.threshold, round(result.lower, 1)
        (True, -2.5, -1.8)
    """

    parameter: str
    estimate: float
    lower: float
    upper: float
    p_value: float
    threshold: float
    alpha: float
    better: Better
    _meaning: Meaning
    _reading: str  # says at what time it is read

    @classmethod
    def of(cls, tests: Equivalence, meaning: Meaning, reading: str) -> NonInferiority:
        """The verdict of the tests against a margin that has one limit."""
        assert tests.better is not None
        return cls(
            parameter=tests.parameter,
            estimate=tests.estimate,
            lower=tests.lower,
            upper=tests.upper,
            p_value=tests.p_non_inferior,
            threshold=tests.margin[tests.better == "lower"],
            alpha=tests.alpha,
            better=tests.better,
            _meaning=meaning,
            _reading=reading,
        )

    @property
    def shown(self) -> bool:
        """Whether the one-sided test rejects inferiority."""
        return self.p_value < self.alpha

    def __bool__(self) -> bool:
        return self.shown

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval that decides, against the margin and the value of no effect."""
        ax, is_ratio = plots.axes(ax, (6.4, 2.0)), self._meaning.scale == "log"
        if is_ratio:
            ax.set_xscale("log")
        ax.axvline(self._meaning.null, color=plots.GREY, linewidth=0.8, label="no effect")
        plots.interval(ax, 0, self.estimate, self.lower, self.upper)
        plots.shade_margin(ax, plots.open_margin(self.threshold, self.better))
        if is_ratio:
            plots.ratio_axis(ax)
        ax.set(yticks=[], ylim=(-1, 1))
        ax.spines["left"].set_visible(False)
        ax.set_xlabel(f"{plots.plain(self.parameter)}, with {self._percent} interval")
        ax.set_title(self._verdict, fontsize=10, loc="left")
        ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
        return ax

    @property
    def _percent(self) -> str:
        return f"{100 - 200 * self.alpha:g}%"

    @property
    def _verdict(self) -> str:
        return f"Non-inferiority is {'shown' if self.shown else 'not shown'}"

    def __repr__(self) -> str:
        numbers = (self.estimate, self.lower, self.upper, self.threshold)
        estimate, lower, upper, threshold = map(display.NUMBER, numbers)
        lies = "lies" if self.shown else "does not lie"
        side = "above" if self.better == "higher" else "below"
        sentence = (
            f"{self._verdict} at one-sided {self.alpha:g} (p = {self.p_value:.3g}): "
            f"{self.parameter} is {estimate}, and its {self._percent} interval, {lower} to "
            f"{upper}, {lies} wholly {side} the margin of {threshold}."
        )
        compares = self._meaning.compares
        about = [f"{self.parameter} {compares}." if compares else "", self._reading]
        return " ".join(filter(None, [sentence, *about]))
